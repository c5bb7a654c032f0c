"""Beam reads the signature of every method of every DoFn many times over, which is a third of a small job's time."""

from types import MethodType

from apache_beam.transforms import core


def remember_signatures():
    read, known = core.get_function_args_defaults, {}

    def remembered(function):
        if not isinstance(function, MethodType):
            return read(function)
        if function.__func__ not in known:
            known[function.__func__] = read(function)
        return tuple(map(list, known[function.__func__]))

    core.get_function_args_defaults = remembered
