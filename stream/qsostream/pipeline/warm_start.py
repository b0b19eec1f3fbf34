"""Imported by the process that workers are forked from, so that what they all need is loaded once."""

import signal

signal.signal(signal.SIGINT, signal.SIG_DFL)  # the command reports Ctrl-C, and this process just ends


def _load() -> None:
    import importlib

    from qsostream.process import tune_process

    tune_process()
    importlib.import_module("qsostream.pipeline.pool")
    from qsostream.model.file import default_model
    from qsostream.science.compiled import f32, fast_exp

    fast_exp(f32(0))  # Numba loads most of itself at the first call
    default_model()


_load()
