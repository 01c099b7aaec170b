"""Reading what an analysis writes, and names that try to break out of it."""

from html.parser import HTMLParser

AWKWARD = [
    r"=50% & $x_1^{2}$ \input{a} ~#",
    "[a]* <script>alert(1)</script>",
    "@Größe \"α₂\" | 中 --- 'q' `g\\",
    "-two\nlines\n\n}",
]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.code, self._inside = [], "", "", None
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._inside = tag

    def handle_endtag(self, tag):
        self._inside = None

    def handle_data(self, data):
        self.text += data
        self.code += data * (self._inside == "code")
