import multiprocessing
import os
import subprocess
import sys
import textwrap
from concurrent.futures import ProcessPoolExecutor


def run_python(source, *arguments, env=None, cwd=None, timeout=300):
    """Runs a script in a fresh interpreter, and returns what it printed."""
    command = [sys.executable, "-c", textwrap.dedent(source), *map(str, arguments)]
    result = subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        cwd=cwd,
        timeout=timeout,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def run_with_transformers_loaded(source, *arguments):
    """Runs a script in a new process that has imported Transformers, which takes ten seconds, but nothing of ours."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["transformers.pipelines", "transformers.trainer"])
    with ProcessPoolExecutor(1, context) as process:
        process.submit(_run, textwrap.dedent(source), list(map(str, arguments))).result(timeout=300)


def _run(source, arguments):
    sys.argv[1:] = arguments
    exec(source, {})
