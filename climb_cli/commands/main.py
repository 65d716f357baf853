"""The `climb` command."""

import atexit
import ctypes
import gc
import io
import os
import platform
import signal
import sys
from types import FrameType
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from climb_cli.commands import degrade, estimate_ranks, evaluate, fuse, sensors, unmix
from climb_cli.commands.options import Quiet, Verbose
from climb_cli.version import __version__


class GroupedHelp(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                usual = "Options"
                if parameter.param_type_name == "argument":  # Typer would add its Python type
                    usual, record = "Arguments", (parameter.metavar or record[0], record[1])
                groups.setdefault(getattr(parameter, "rich_help_panel", None) or usual, []).append(record)
        for title, records in groups.items():
            with formatter.section(title):
                formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Examples"):
            for line in (self.epilog or "").splitlines():  # unwrapped, so that they can be pasted
                formatter.write(f"  {line}\n")


app = typer.Typer(
    name="climb",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Example: climb fuse hsi.tif msi.tif",
)
for module, command in (
    (fuse, fuse.fuse),
    (unmix, unmix.unmix),
    (degrade, degrade.degrade),
    (evaluate, evaluate.evaluate),
    (estimate_ranks, estimate_ranks.estimate_ranks),
    (sensors, sensors.sensors),
):
    app.command(cls=GroupedHelp, epilog=module.EXAMPLES)(command)


class _Stopped(BaseException):
    """Unwinds the run, so that its temporary files are removed."""


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"climb {__version__}")
        raise typer.Exit


def _print_versions(asked: bool) -> None:
    if asked:
        from importlib import metadata

        import rasterio

        versions = {"climb": __version__, "Python": sys.version.split()[0], "GDAL": rasterio.__gdal_version__}
        versions |= {
            name: metadata.version(name) for name in ("rasterio", "numpy", "scipy", "matplotlib", "typer")
        }
        typer.echo("\n".join(f"{name} {version}" for name, version in versions.items()))
        raise typer.Exit


@app.callback()
def climb(
    context: typer.Context,
    verbose: Verbose = 0,
    quiet: Quiet = 0,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit."),
    ] = False,
    show_versions: Annotated[
        bool,
        typer.Option(
            "--show-versions",
            callback=_print_versions,
            is_eager=True,
            help="Show the libraries' versions too.",
        ),
    ] = False,
) -> None:
    """Fuse a coarse hyperspectral raster (HSI) with a fine multispectral one (MSI)."""
    context.obj = verbose - quiet


def _keep_freed_memory() -> None:
    """glibc would hand each tile's arrays back to the system, and fault them in again for the next."""
    if platform.libc_ver()[0] == "glibc":
        mallopt, trim_threshold, mmap_threshold = ctypes.CDLL(None).mallopt, -1, -3
        mallopt(trim_threshold, 256 * 2**20)
        mallopt(mmap_threshold, 32 * 2**20)


def run() -> None:
    """The entry point. After cleaning up, it dies of the signal that stopped it, as shells expect."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # spares starting threads that are never used
    _keep_freed_memory()
    gc.set_threshold(50_000)  # loading SciPy makes many objects, and little garbage
    atexit.register(gc.freeze)  # nor is there any point in collecting them at the end
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]

    def stop(number: int, _: FrameType | None) -> None:
        for other in numbers:  # a second signal must not cut the clean-up short
            signal.signal(other, signal.SIG_IGN)
        raise _Stopped(number)

    for number in numbers:
        if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:  # respect nohup
            signal.signal(number, stop)
    try:
        app(prog_name="climb")
    except _Stopped as stopped:
        (number,) = stopped.args
        typer.echo(f"Stopped by {signal.Signals(number).name}.", err=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
        sys.exit(128 + number)
