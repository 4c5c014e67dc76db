"""What `design` and `estimate` work on: the options, or a study file in their place."""

from __future__ import annotations

from argparse import Namespace
from typing import TYPE_CHECKING

from ..support.errors import InputError
from .inputs import Inputs, read_inputs
from .targets import check_targets

if TYPE_CHECKING:
    from .studies.study import StudyFile


def read_problem(options: Namespace) -> tuple[Inputs, StudyFile | None]:
    """The inputs, and the study if there is one. It supplies the options that were not given."""
    if options.study is None:
        check_targets(options)
        return read_inputs(options), None
    from .studies.inputs import draw_files
    from .studies.study import read_study

    if options.variables or options.samples or options.columns or options.weights:
        raise InputError(
            f"{options.study} describes the inputs. Leave out --uniform, --normal, --samples, "
            "--columns and --weights."
        )
    study = read_study(options.study)
    check_targets(options, draw_files(study.root))
    options.output = options.output or study.outputs
    for key in ("noise", "seed"):
        if getattr(options, key, None) is None:
            setattr(options, key, getattr(study, key))
    return study.inputs, study
