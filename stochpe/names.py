"""A command's name on the command line, and its function's in Python."""

#: Python has a `map` of its own.
_FUNCTIONS = {"map": "sky_map"}


def function_name(command: str) -> str:
    return _FUNCTIONS.get(command, command.replace("-", "_"))


def command_name(function: str) -> str:
    commands = {name: command for command, name in _FUNCTIONS.items()}
    return commands.get(function, function.replace("_", "-"))
