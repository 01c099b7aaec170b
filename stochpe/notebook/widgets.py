"""The few kinds of widget that the dashboard is made of."""

from collections.abc import Callable
from html import escape
from typing import Any

import ipywidgets as w

from stochpe.errors import StochpeError

STYLE = """<style>
.stochpe table { border-collapse: collapse; margin: .4em 0; }
.stochpe th, .stochpe td { text-align: left; padding: 0 1.2em 0 0; border-bottom: 1px solid #ddd; }
.stochpe a { text-decoration: underline; }
.stochpe .refusal { border-left: 4px solid #D55E00; padding-left: .6em; line-height: 1.4; }
</style>"""


def field(label: str, kind: Any = w.Text, **options: Any) -> Any:
    layout = w.Layout(width="96%")
    return kind(description=label, style={"description_width": "7.5em"}, layout=layout, **options)


def lines(text: str) -> list[str]:
    return [line.strip() for line in text.splitlines() if line.strip()]


def refusal(text: object) -> str:
    return f'<p class="refusal">{escape(str(text))}</p>'


def image(png: bytes, width: int) -> w.Image:
    return w.Image(value=png, format="png", layout=w.Layout(width=f"{width}px"))


class Action(w.VBox):
    """A button, and below it the HTML that its function returns, or the function's refusal."""

    def __init__(self, label: str, function: Callable[[], str]) -> None:
        self.function = function
        self.button, self.message = w.Button(description=label, button_style="primary"), w.HTML()
        super().__init__([self.button, self.message])
        self.button.on_click(lambda _: self.run())

    def run(self) -> None:
        self.button.disabled, self.message.value = True, "Working…"
        try:
            self.message.value = self.function()
        except (StochpeError, OSError) as error:
            self.message.value = refusal(error)
        except Exception as error:  # a notebook shows nothing of an error in a callback
            self.message.value = refusal(repr(error))
            raise
        finally:
            self.button.disabled = False
