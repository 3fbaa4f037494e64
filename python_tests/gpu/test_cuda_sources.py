"""What can be known about the CUDA kernels without a GPU: they compile, and they run emulated."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pybind11
import pytest
from support import ROOT, require_tool

pytestmark = pytest.mark.slow
SHIM = Path(__file__).with_name("shim")
SANITIZE = ["-fsanitize=address,alignment", "-fno-sanitize-recover=all"]


def one_source(tree, path):
    path.write_text("".join(f'#include "{file}"\n' for file in sorted(tree.glob("cuda/*.cu"))))
    return path


def test_compiles_for_each_generation_without_spills(tmp_path):
    nvcc = require_tool("nvcc")

    def report(arch):
        flags = ["-std=c++17", "-O3", f"-I{ROOT / 'csrc'}", f"-arch={arch}", "-Xptxas=-v", "-cubin"]
        command = [nvcc, *flags, one_source(ROOT / "csrc", tmp_path / f"{arch}.cu")]
        command += ["-o", tmp_path / arch]
        return subprocess.run(command, capture_output=True, text=True, check=True).stderr

    from drdm_kernels import _native

    with ThreadPoolExecutor() as pool:
        for text in pool.map(report, ["sm_75", "sm_80", "sm_90"]):
            assert text.count("Compiling entry function") == 3 * len(_native.SUMS) + 28
            assert set(re.findall(r"(\d+) bytes spill", text)) == {"0"}


def compile_object(source, out, *flags):
    command = ["g++", "-std=c++17", "-fPIC", "-w", *flags, "-x", "c++", "-c", source, "-o", out]
    subprocess.run(command, check=True)
    return out


@pytest.fixture(scope="module")
def emulate(tmp_path_factory):
    """Builds the real bindings over the CUDA source, optionally mutated, and runs compare.py."""
    if sys.platform != "linux":
        pytest.skip("the shim needs Linux")
    require_tool("g++")
    folder = tmp_path_factory.mktemp("shim")
    # The real module refuses bfloat16 on the CPU, which is where the shim's buffers are.
    text = (ROOT / "csrc/bindings/placement.h").read_text()
    (folder / "bindings").mkdir()
    lenient = text.replace("first.dtype != DType::kBFloat16", "true")
    (folder / "bindings/placement.h").write_text(lenient)
    headers = [
        f"-I{p}"
        for p in (folder, ROOT / "csrc", pybind11.get_include(), sysconfig.get_path("include"))
    ]
    sources = ROOT / "csrc/bindings/module.cpp", SHIM / "as_cpu_kernels.cpp"
    shared = [compile_object(s, folder / f"{s.stem}.o", *headers) for s in sources]
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]

    def kernel(tree, stem):
        flags = *SANITIZE, f"-I{SHIM}", f"-I{tree}"
        return compile_object(tree / f"cuda/{stem}.cu", folder / f"{tree.name}-{stem}.o", *flags)

    unchanged = {
        path.stem: kernel(ROOT / "csrc", path.stem) for path in ROOT.glob("csrc/cuda/*.cu")
    }

    def run(name, stem=None, file=None, old=None, new=None):
        """Only the kernels in `stem` are built again with the mutation."""
        tree = shutil.copytree(ROOT / "csrc", folder / name)
        kernels = dict(unchanged)
        if stem:
            text = (tree / file).read_text()
            assert old in text
            (tree / file).write_text(text.replace(old, new))
            kernels = {stem: kernel(tree, stem)} | {k: v for k, v in kernels.items() if k != stem}
        link = ["g++", "-shared", *SANITIZE, *kernels.values(), *shared, "-o", tree / "_native.so"]
        subprocess.run(link, check=True)
        environment = {
            "LD_PRELOAD": " ".join(runtimes),
            "ASAN_OPTIONS": "detect_leaks=0",
            "OMP_NUM_THREADS": "1",
        }
        command = [sys.executable, SHIM / "compare.py", tree / "_native.so"]
        return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)

    mutations = {
        "unchanged": (),
        "no barrier": ("rows", "cuda/rows.cu", "__syncthreads();", ""),
        "no barrier between layers": ("perceptron", "cuda/perceptron.cu", "__syncthreads();", ""),
        "no row check": ("rows", "cuda/rows.cu", "if (row >= launch.rows) return;", ""),
        "no column check": ("rows", "math/quad.h", "if (inside(k)) p[k]", "p[k]"),
    }
    with ThreadPoolExecutor(2) as pool:
        results = pool.map(lambda name: run(name.replace(" ", "-"), *mutations[name]), mutations)
        return dict(zip(mutations, results, strict=True))


def test_emulated_kernels_match_the_reference(emulate):
    assert "all match" in emulate["unchanged"].stdout, emulate["unchanged"].stderr[-3000:]


@pytest.mark.parametrize(
    ("mutation", "symptom"),
    [
        ("no barrier", "MISMATCH"),
        ("no barrier between layers", "MISMATCH"),
        ("no row check", "heap-buffer-overflow"),
        ("no column check", "heap-buffer-overflow"),
    ],
)
def test_the_shim_catches(emulate, mutation, symptom):
    assert emulate[mutation].returncode != 0
    assert symptom in emulate[mutation].stderr
