"""Advice is written for Python. Here it becomes what can be pasted into a scenario."""

import ast
import json
import re
from typing import Any

_TEXT = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_INSIDE = rf"""(?:{_TEXT}|[^'"{{}}()\[\]\n])"""
_LIST = rf"[\[(]{_INSIDE}*[\])]"
_OPTION = re.compile(rf"\b(?!overwrite)([a-z_]+)=({_TEXT}|{_LIST}|{{(?:{_INSIDE}|{_LIST})*}}|True|False)")
_SEVERAL = re.compile(rf"{_OPTION.pattern}(?:, {_OPTION.pattern})*")


def in_toml(message: str) -> str:
    """With each option such as where={'year': '2025'} written as where = {year = "2025"}, one to a line."""

    def translated(option: re.Match[str]) -> str:
        try:
            return f"{option[1]} = {_value(ast.literal_eval(option[2]))}"
        except (ValueError, SyntaxError, TypeError):
            return option[0]

    return _SEVERAL.sub(lambda run: "\n".join(map(translated, _OPTION.finditer(run[0]))), message)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        keys = (key if re.fullmatch("[A-Za-z0-9_-]+", str(key)) else _value(str(key)) for key in value)
        return (
            "{"
            + ", ".join(f"{key} = {_value(each)}" for key, each in zip(keys, value.values(), strict=True))
            + "}"
        )
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(False if value is None else value, ensure_ascii=False)
