"""The course of a run, and its exit status."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from itertools import groupby
from pathlib import Path

from torchsure.cli import console
from torchsure.cli.arguments import Check, Options, UsageError, parse
from torchsure.cli.check import check
from torchsure.cli.denoise import denoise_task
from torchsure.cli.inputs import find_inputs, list_names
from torchsure.cli.preview import Preview
from torchsure.cli.report import Failure, Success, describe, write_report
from torchsure.cli.tasks import Task, plan_tasks
from torchsure.cli.workers import ClusterError, OneProcess, Settings
from torchsure.denoisers.base import STACK_METHODS
from torchsure.estimators.registry import advice, make_denoiser, methods
from torchsure.io.destinations import Destinations
from torchsure.io.errors import FileError
from torchsure.support.networks import WeightsError

_DONE, _FAILED, _MISUSED, _INTERRUPTED = 0, 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, by default on `sys.argv`, and return its exit status."""
    options = parse(arguments)
    if options is None:
        width = max(map(len, methods()))
        console.say(*(f"{name:{width}}  {advice(name)}" for name in methods()))
        return _DONE
    try:
        with console.orderly_termination(), console.quiet_decoders():
            if isinstance(options, Check):
                return _DONE if check(options.device) else _FAILED
            results = _denoise(options)
    except (ClusterError, FileError, UsageError, WeightsError) as error:
        console.complain(error)
        return _MISUSED if isinstance(error, UsageError) else _FAILED
    except KeyboardInterrupt:
        console.complain("interrupted; unfinished outputs were removed")
        return _INTERRUPTED
    failures = sum(isinstance(result, Failure) for result in results)
    if failures and len(results) > 1:
        console.complain(f"{failures} of {len(results)} files failed")
    return _FAILED if failures else _DONE


def _denoise(options: Options) -> list[Success | Failure]:
    inputs, skipped = find_inputs(options)
    tasks = plan_tasks(inputs, options)
    if options.sigma and options.noise not in ("auto", "white"):
        raise UsageError(
            f"--sigma means white noise, so it does not go with --noise {options.noise}"
        )
    if options.preview and len(tasks) > 1:
        raise UsageError(f"--preview draws one image, but there are {len(tasks)}")
    files = (file for own in inputs for file in own.files)
    destinations = Destinations(files, overwrite=options.overwrite)
    preview = Preview(options.preview, destinations) if options.preview else None
    if options.report:
        destinations.claim(options.report)
    if options.frames == "joint" and not make_denoiser(options.method).takes_stacks:
        raise UsageError(f"--frames joint does not go with {options.method}; {STACK_METHODS}")

    def attempt(task: Task) -> Success | Failure:
        try:
            return denoise_task(task, workers, options, destinations, preview)
        except FileError as error:
            return Failure(task, str(error))

    for folder, entries in groupby(skipped, lambda path: path.parent):
        console.complain(f"{folder}: skipped, as no image that is read: {list_names([*entries])}")
    finished: dict[Path, Success | Failure] = {}
    with (
        _workers(options) as workers,
        closing(workers.each(attempt, tasks)) as outcomes,
        console.progress_bar("files", "file", wanted=len(tasks) > 1) as progress,
    ):
        progress(0, len(tasks))
        for result in outcomes:
            if isinstance(result, Failure):
                console.complain(result.error)
            else:
                console.say(*describe(result))
            finished[result.task.inputs[0]] = result
            progress(len(finished), len(tasks))
    results = [finished[task.inputs[0]] for task in tasks]
    if options.report:
        with destinations.staged(options.report) as staged:
            write_report(staged, options.method, workers.precision(), results, skipped)
    if preview and isinstance(results[0], Success):
        preview.save()
    return results


def _workers(options: Options) -> AbstractContextManager[OneProcess]:
    settings = Settings(options.method, options.device, options.precision, options.threads)
    if not (options.workers or options.scheduler):
        return nullcontext(OneProcess(settings))
    try:
        from torchsure.cli.cluster import connect
    except ModuleNotFoundError as error:
        raise ClusterError(error) from None
    return connect(settings, options.workers, options.scheduler)
