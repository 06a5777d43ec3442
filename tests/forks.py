"""Running our commands in processes that are forked from one with MONAI imported. That spares each five seconds."""

import multiprocessing
import os
import runpy
import sys
import tempfile

_PRELOADED = ["monai.bundle", "monai.handlers", "torch._dynamo"]


def _run(module, words, env, folder, log):
    os.environ.clear()
    os.environ.update(env)
    os.chdir(folder)
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    sys.argv = [module, *words]
    runpy.run_module(module, run_name="__main__", alter_sys=True)


def run_module(module, words, env):
    """As `python -m module words` in the working folder, which must succeed."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    with tempfile.NamedTemporaryFile("r") as log:
        process = context.Process(target=_run, args=(module, words, dict(env), os.getcwd(), log.name))
        process.start()
        process.join()
        assert process.exitcode == 0, log.read()[-4000:]
