"""Compiles the engines. Everything else about the package is in pyproject.toml."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ENGINES = Path("bilevel_search/engines")
SANITIZE = os.environ.get("BILEVEL_SEARCH_SANITIZE") == "1"
# Not -ffast-math, which drops checks for NaN, and can change rounding in the whole process.
FLAGS = ["-O3", "-g0", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]
SANITIZERS = ["-fsanitize=address,bounds,signed-integer-overflow", "-fno-sanitize-recover=all"]
DIRECTIVES = {"language_level": 3, "cdivision": True, "auto_pickle": False}


def has_compiler() -> bool:
    if sys.platform == "win32":
        installer = Path(os.environ.get("PROGRAMFILES(X86)", ""), "Microsoft Visual Studio")
        return bool(shutil.which("cl")) or installer.exists()
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    try:  # it is run, because macOS has a stub in its place
        probe = [*command, "-E", "-x", "c", "-"]
        subprocess.run(probe, input=b"#include <stdio.h>\n", capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    return True


def targets_x86() -> bool:
    if "arm64" in os.environ.get("ARCHFLAGS", "") or "universal" in sysconfig.get_platform():
        return False
    return platform.machine().lower() in ("x86_64", "amd64")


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
        if targets_x86() or "avx2" not in source.name
    ]


class BuildEngines(build_ext):
    """Runs Cython, then the machine's compiler, or else the clang in the ziglang package."""

    def run(self) -> None:
        self.parallel = self.parallel or min(os.cpu_count() or 1, 4)
        self._uses_zig = not has_compiler()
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
        avx2 = extension.name.endswith("avx2")
        # The SVM retraces libsvm's rounding, which a fused multiply-add would change.
        contraction = "off" if ".kernel." in extension.name else "fast"
        flags = [*FLAGS, f"-ffp-contract={contraction}", *["-mavx2", "-mfma"] * avx2]
        if self._uses_zig:
            self._build_with_zig(extension, flags)
            return
        if self.compiler.compiler_type == "msvc":
            flags = ["/O2", "/openmp:experimental", *["/arch:AVX2"] * avx2]
        elif SANITIZE:
            flags += ["-O1", "-g", "-fno-wrapv", *SANITIZERS]
            extension.extra_link_args = SANITIZERS
        extension.extra_compile_args = flags
        super().build_extension(extension)

    def _build_with_zig(self, extension: Extension, flags: list[str]) -> None:
        output = Path(self.get_ext_fullpath(extension.name))
        output.parent.mkdir(parents=True, exist_ok=True)
        linking = {
            "win32": [f"-L{sys.base_prefix}/libs", f"-lpython3{sys.version_info.minor}"],
            "darwin": ["-undefined", "dynamic_lookup"],
        }.get(sys.platform, [])
        # zig would tune for this very processor.
        processor = "x86_64_v3" if "-mavx2" in flags else "baseline"
        includes = [f"-I{folder}" for folder in (*extension.include_dirs, *self.include_dirs)]
        command = [sys.executable, "-m", "ziglang", "cc", "-shared", "-fPIC", f"-mcpu={processor}"]
        command += [*flags, "-fwrapv", *includes, *extension.sources, "-o", str(output), *linking]
        subprocess.run(command, check=True)


setup(
    ext_modules=extensions(),
    cmdclass={"build_ext": BuildEngines},
    setup_requires=[] if has_compiler() else ["ziglang"],
)
