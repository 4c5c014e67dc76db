"""Reads a report back from its HTML and from its pictures."""

import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree


class Page(HTMLParser):
    """The text, the elements' names, the tables' rows, and the labels within each picture."""

    def __init__(self, source):
        super().__init__()
        self.text, self.tags, self.rows, self.pictures, self._inside = "", set(), [], [], None
        self.feed(source)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self._inside = tag
        elif tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(dict(attributes)["src"].split(",")[1]))
            labels = svg.iter("{http://www.w3.org/2000/svg}text")
            self.pictures.append(["".join(label.itertext()) for label in labels])

    def handle_endtag(self, tag):
        self._inside = None if tag == self._inside else self._inside

    def handle_data(self, data):
        self.text += data
        if self._inside:
            self.rows[-1][-1] += data

    def row(self, label):
        return next(row[1:] for row in self.rows if row[0] == label)

    def figures(self, label):
        """The numbers in the first row with this label."""
        return [float(n) for n in re.findall(r"-?\d[\d.]*(?:e-?\d+)?", " ".join(self.row(label)))]
