"""A model behind a UM-Bridge server, as a function."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from itertools import islice
from typing import Any

from ..running.calls import CallAborted, CallFailed, summarise
from ..support.errors import InputError
from ..support.spelling import suggestion
from .placeholders import Parameters
from .processes import check_not_stopped, wait_for
from .readout import named_outputs

_FIRST_ANSWER = 30.0
"""Seconds that a server may take to describe its model."""


def _within(timeout: float | None, request: Callable[[], Any]) -> Any:
    """The answer to a request. The package has no timeout, so a late one is left to its thread."""
    answer: Future[Any] = Future()

    def ask() -> None:
        try:
            answer.set_result(request())
        except Exception as error:
            answer.set_exception(error)

    check_not_stopped()
    threading.Thread(target=ask, daemon=True).start()
    wait_for(lambda seconds: bool(wait([answer], seconds).done), timeout)
    return answer.result()


class Server:
    """Takes a point, and gives a dict of outputs. The inputs fill the model's vectors in order.

    Args:
        name: The model's name on the server; None if it has only one.
        config: Goes to the model with every request.

    Raises:
        InputError: If the server does not answer, or its model does not fit the study.
    """

    def __init__(
        self,
        url: str,
        name: str | None,
        config: Mapping[str, Any],
        parameters: Parameters,
        outputs: Sequence[str],
        timeout: float | None,
    ):
        self._url = url.rstrip("/")
        self._config = dict(config)
        self._parameters = parameters
        self._outputs = outputs
        self._timeout = timeout
        try:
            _within(_FIRST_ANSWER, lambda: self._connect(name))
        except InputError:
            raise
        except ImportError:
            raise InputError("This needs the package umbridge: pip install umbridge.") from None
        except Exception as error:
            raise InputError(
                f"No UM-Bridge server answers at {url} ({type(error).__name__}). Start it, or "
                "check the address."
            ) from None
        if sum(self._sizes) != len(parameters.names):
            raise InputError(
                f"The model {self._model.name!r} takes {sum(self._sizes)} numbers, but the study "
                f"has {len(parameters.names)} inputs, with its constants. List them all, in the "
                "model's order."
            )
        if len(outputs) not in (0, 1, len(self._output_sizes), sum(self._output_sizes)):
            raise InputError(
                f"The model {self._model.name!r} gives vectors of the sizes {self._output_sizes}, "
                f"but the study names {len(outputs)} outputs. Name each vector, or each number."
            )

    def _connect(self, name: str | None) -> None:
        import umbridge

        names = umbridge.supported_models(self._url)
        if name is None and len(names) != 1:
            raise InputError(f"The server has the models {', '.join(names)}. Pick one with `name`.")
        if name is not None and name not in names:
            raise InputError(f"The server has no model {name!r}. {suggestion(name, names)}")
        self._model = umbridge.HTTPModel(self._url, name or names[0])
        if not self._model.supports_evaluate():
            raise InputError(f"The model {self._model.name!r} does not support Evaluate.")
        self._sizes = self._model.get_input_sizes(self._config)
        self._output_sizes = self._model.get_output_sizes(self._config)

    def __call__(self, x: Sequence[float]) -> dict[str, Any]:
        values = iter(self._parameters.at(x).values())
        vectors = [list(islice(values, size)) for size in self._sizes]
        try:
            answer = _within(self._timeout, lambda: self._model(vectors, self._config))
        except CallFailed:
            raise
        except ValueError:  # a Python server answers so if its model raises or returns NaN
            raise CallFailed("the server gave no valid result. See the server's log") from None
        except OSError as error:
            raise CallAborted(
                f"The server at {self._url} no longer answers ({type(error).__name__}). Start it "
                "again, and run again."
            ) from None
        except Exception as error:
            raise CallFailed(f"the server reported {summarise(error)}") from None
        if len(self._outputs) == len(answer):
            parts = (vector[0] if len(vector) == 1 else vector for vector in answer)
            answer = dict(zip(self._outputs, parts, strict=True))
        return named_outputs(answer, self._outputs, self._parameters.names)
