"""The public names and the commands as plain values, so that a release's can be kept and compared."""

import dataclasses
import inspect

import click

import offline
import rtencoder
from rtencoder.cli import cli

# Of a partition, only these are public.
PARTITION = ("alphabet", "horizon", "resolution", "reference_points", "reference_symbols")


def arguments(function):
    """Name, kind and default of each argument; the default is None for one that is required."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public_calls():
    calls = {}
    for package in (rtencoder, offline):
        for name in set(package.__all__) - {"Partition", "RtencoderError"}:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            calls[path] = arguments(value)
            for method, function in inspect.getmembers(value, inspect.isfunction):
                if not method.startswith("_") or method in ("__enter__", "__exit__"):
                    calls[f"{path}.{method}"] = arguments(function)
    return calls


def attributes(kind):
    return {field.name for field in dataclasses.fields(kind)} | set(dir(kind))


def commands():
    """For each command, its arguments in order, and each spelling of each option."""
    found = {}
    for name in cli.list_commands(None):
        found[name] = {}
        for place, parameter in enumerate(cli.get_command(None, name).params):
            info = parameter.to_info_dict()
            default = info["default"] if isinstance(info["default"], str | int | float | list) else None
            is_option = isinstance(parameter, click.Option)
            for spelling in parameter.opts + parameter.secondary_opts if is_option else [f"argument {place}"]:
                found[name][spelling] = {
                    "required": parameter.required,
                    "default": default or None,
                    "flag": bool(info.get("is_flag")),
                    "multiple": parameter.multiple,
                    "choices": list(info["type"].get("choices", [])),
                }
    return found
