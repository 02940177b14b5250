"""Compiles the engines. Everything else about the package is in pyproject.toml."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ENGINES = Path("bilevel_search/engines")
SANITIZE = os.environ.get("BILEVEL_SEARCH_SANITIZE") == "1"
TARGET = os.environ.get("_PYTHON_HOST_PLATFORM") or sysconfig.get_platform()
# To cross-compile with zig: the folder of the target's Python, for its headers and libraries.
TARGET_PYTHON = os.environ.get("BILEVEL_SEARCH_TARGET_PYTHON")
ZIG_TARGETS = {"linux-aarch64": "aarch64-linux-gnu.2.28", "win-amd64": "x86_64-windows-gnu"}
# Not -ffast-math, which drops checks for NaN, and can change rounding in the whole process.
FLAGS = ["-O3", "-g0", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]
SANITIZERS = ["-fsanitize=address,bounds,signed-integer-overflow", "-fno-sanitize-recover=all"]
DIRECTIVES = {"language_level": 3, "cdivision": True, "auto_pickle": False}


class Level(NamedTuple):
    """How each compiler is asked for a level of instructions."""

    flags: list[str]
    visual_c_flags: list[str]
    zig_processor: str  # or zig would tune for this very processor


AVX2 = ["-mavx2", "-mfma"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512vl", "-mavx512dq", "-mavx512bw", "-mprefer-vector-width=512"]
LEVELS = {
    "_loops": Level([], [], "baseline"),
    "_loops_avx2": Level(AVX2, ["/arch:AVX2"], "x86_64_v3"),
    "_loops_avx512": Level(AVX512, ["/arch:AVX512"], "x86_64_v4"),
}


def has_visual_c() -> bool:
    """Ask Visual Studio's own locator: its folder also exists where no C compiler is installed."""
    folder = Path(os.environ.get("PROGRAMFILES(X86)", ""), "Microsoft Visual Studio", "Installer")
    tools = "ARM64" if TARGET.endswith("arm64") else "x86.x64"
    query = ["-latest", "-prerelease", "-products", "*", "-property", "installationPath"]
    query += ["-requires", f"Microsoft.VisualStudio.Component.VC.Tools.{tools}"]
    try:
        answer = subprocess.run([folder / "vswhere.exe", *query], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    return bool(answer.stdout.strip())


def has_compiler() -> bool:
    if sys.platform == "win32":
        return bool(shutil.which("cl")) or has_visual_c()
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    try:  # it is run, because macOS has a stub in its place
        probe = [*command, "-E", "-x", "c", "-"]
        subprocess.run(probe, input=b"#include <stdio.h>\n", capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    return True


def targets_x86() -> bool:
    """By the platform that is built for, which need not be this machine's."""
    return TARGET.endswith(("x86_64", "amd64")) and "arm64" not in os.environ.get("ARCHFLAGS", "")


def extensions() -> list[Extension]:
    parts = [str(path) for path in ENGINES.rglob("*") if path.suffix in (".pyx", ".pxi", ".h")]
    return [
        Extension(
            ".".join(source.with_suffix("").parts),
            [source.as_posix()],
            include_dirs=[str(ENGINES)],
            depends=sorted(parts),
        )
        for source in sorted(ENGINES.rglob("*.pyx"))
        if targets_x86() or source.stem == "_loops"
    ]


class BuildEngines(build_ext):
    """Runs Cython, then the machine's compiler, or else the clang in the ziglang package."""

    def run(self) -> None:
        self.parallel = self.parallel or min(os.cpu_count() or 1, 4)
        self._uses_zig = bool(TARGET_PYTHON) or not has_compiler()
        super().run()
        # Python started in a clone finds the sources first, so they need the engines beside them.
        with suppress(Exception):
            self.copy_extensions_to_source()

    def build_extensions(self) -> None:
        from Cython.Build import cythonize

        generated = cythonize(
            extensions(),
            build_dir="build/cython",
            include_path=[str(ENGINES)],
            compiler_directives=DIRECTIVES,
            quiet=True,
        )
        sources = {extension.name: extension.sources for extension in generated}
        for extension in self.extensions:
            extension.sources = sources[extension.name]
        super().build_extensions()

    def build_extension(self, extension: Extension) -> None:
        level = LEVELS[extension.name.rpartition(".")[2]]
        # The SVM retraces libsvm's rounding, which a fused multiply-add would change.
        contraction = "off" if ".kernel." in extension.name else "fast"
        flags = [*FLAGS, f"-ffp-contract={contraction}", *level.flags]
        if self._uses_zig:
            self._build_with_zig(extension, flags, level.zig_processor)
            return
        if self.compiler.compiler_type == "msvc":
            flags = ["/O2", "/openmp:experimental", *level.visual_c_flags]
        elif SANITIZE:
            flags += ["-O1", "-g", "-fno-wrapv", *SANITIZERS]
            extension.extra_link_args = SANITIZERS
        extension.extra_compile_args = flags
        super().build_extension(extension)

    def _build_with_zig(self, extension: Extension, flags: list[str], processor: str) -> None:
        output = Path(self.get_ext_fullpath(extension.name))
        output.parent.mkdir(parents=True, exist_ok=True)
        version, prefix = sys.version_info.minor, TARGET_PYTHON or sys.base_prefix
        linking = {
            "win": [f"-L{prefix}/libs", f"-lpython3{version}"],
            "macosx": ["-undefined", "dynamic_lookup"],
        }.get(TARGET.partition("-")[0], [])
        headers = self.include_dirs
        if TARGET_PYTHON:
            flags = [*flags, "-target", ZIG_TARGETS[TARGET]]
            headers = [f"{prefix}/include/python3.{version}", f"{prefix}/include"]
        if TARGET == "win-amd64":  # Python's header sets this only for Microsoft's compiler
            flags = [*flags, "-DMS_WIN64"]
        includes = [f"-I{folder}" for folder in (*extension.include_dirs, *headers)]
        command = [sys.executable, "-m", "ziglang", "cc", "-shared", "-fPIC", f"-mcpu={processor}"]
        command += [*flags, "-fwrapv", *includes, *extension.sources, "-o", str(output), *linking]
        subprocess.run(command, check=True)


setup(
    ext_modules=extensions(),
    cmdclass={"build_ext": BuildEngines},
    setup_requires=[] if has_compiler() else ["ziglang"],
)
