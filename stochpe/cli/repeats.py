"""A flag that is given twice: each value is used where that makes sense, or else the last."""

import re
import sys
from contextlib import redirect_stdout
from copy import copy
from pathlib import Path
from typing import Any

from typer.core import TyperCommand

from stochpe.log import logger

#: The flags of which each value is a search of its own.
_SEARCHES = {"narrowband": ("target", "direction"), "map": ("alpha", "model")}
_HINTS = {"baselines": " To use several, write them as H1L1,H1V1."}
_EARLIER = "stochpe.earlier"


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        every_value = self._every_value(ctx, args)
        rest = super().parse_args(ctx, args)
        ctx.meta[_EARLIER] = []
        for flag in self.params:
            if not flag.name or not (typed := every_value.get(flag.name)):
                continue
            earlier = [one for one in dict.fromkeys(typed) if one != typed[-1]]
            if flag.name in _SEARCHES.get(self.name or "", ()):
                ctx.meta[_EARLIER] += [
                    (flag.name, flag.process_value(ctx, one), _as_typed(one)) for one in earlier
                ]
            elif earlier:
                dropped = list(map(_as_typed, earlier))
                warn_dropped(flag.opts[0], dropped, _as_typed(typed[-1]), _HINTS.get(flag.name, ""))
        return rest

    def invoke(self, ctx: Any) -> Any:
        """Run the earlier searches into folders inside --out, and then the last into --out."""
        folders: list[Path] = []
        for name, value, typed in ctx.meta[_EARLIER]:
            label = re.sub(r"[^\w.+-]+", "_", Path(typed).stem if name == "model" else typed)
            folder = Path(ctx.params["out"]) / f"{name}-{label}"
            while folder in folders:
                folder = folder.with_name(f"{folder.name}_")
            folders.append(folder)
            logger.warning(
                "--%s is given more than once, so each is searched. The results for %s are in %s, "
                "and those for the last in %s.",
                name,
                typed,
                folder,
                ctx.params["out"],
            )
            own = ctx.params | {name: value, "out": folder, "as_json": False}
            with redirect_stdout(sys.stderr if ctx.params["as_json"] else sys.stdout):
                ctx.invoke(self.callback, **own)
        return super().invoke(ctx)

    def _every_value(self, ctx: Any, args: list[str]) -> dict[str, list[Any]]:
        """Return all that was typed for each flag that takes one value."""
        twin = copy(self)
        twin.params = [copy(one) for one in self.params]
        single = [one for one in twin.params if _takes_one_value(one)]
        for flag in single:
            flag.multiple = True
        typed = twin.make_parser(ctx).parse_args(list(args))[0]
        return {flag.name: typed[flag.name] for flag in single if flag.name and flag.name in typed}


def warn_dropped(flag: str, dropped: list[str], kept: str, hint: str = "") -> None:
    others = ", ".join(dropped)
    logger.warning(
        "%s is given more than once. The last is used: %s. Dropped: %s.%s", flag, kept, others, hint
    )


def _takes_one_value(one: Any) -> bool:
    return one.param_type_name == "option" and not one.is_flag and not one.multiple


def _as_typed(value: str | tuple[str, ...]) -> str:
    return value if isinstance(value, str) else " ".join(value)
