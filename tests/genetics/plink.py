"""PLINK's files, written and standardised by plain code. A call is 0, 1, 2, or -1 if missing."""

from pathlib import Path

import numpy as np

from tests.support import on_root


def simulated(n, m, seed=0, missing=0.03):
    """Samples x variants, from three populations, in families of four."""
    random = np.random.default_rng(seed)
    by_population = np.clip(
        random.uniform(0.05, 0.95, m) + random.normal(0, 0.08, (3, m)), 0.01, 0.99
    )
    parents = random.binomial(2, by_population[np.arange(n // 4 + 1) % 3], (2, n // 4 + 1, m))
    calls = random.binomial(1, parents[:, np.arange(n) // 4] / 2).sum(axis=0)
    return np.where(random.random((n, m)) < missing, -1, calls)


def kinship(calls, maf=0.0):
    x = np.where(calls < 0, np.nan, calls)
    p = np.nansum(x, axis=0) / np.maximum(2 * (calls >= 0).sum(axis=0), 1)
    is_used = (p > 0) & (p < 1) & (np.minimum(p, 1 - p) >= maf)
    z = np.nan_to_num((x - 2 * p)[:, is_used] / np.sqrt(2 * p * (1 - p))[is_used])
    return z @ z.T / is_used.sum()


def bed_bytes(calls):
    codes = np.pad(np.array([3, 2, 0, 1])[calls.T], ((0, 0), (0, -len(calls) % 4)))
    return (
        b"\x6c\x1b\x01" + (codes.reshape(len(codes), -1, 4) @ [1, 4, 16, 64]).astype("u1").tobytes()
    )


def write(calls, name="g", chromosomes=None, positions=None, traits=None):
    """Collective. The samples are s0, s1, ..., and the variants v0, v1, ..."""
    n, m = calls.shape
    chromosomes, positions = chromosomes or [1] * m, positions or range(1, m + 1)
    cells = np.reshape(np.full(n, -9) if traits is None else traits, (n, -1)).astype(str)

    def work():
        Path(f"{name}.bed").write_bytes(bed_bytes(calls))
        lines = (f"{chromosomes[j]}\tv{j}\t0\t{positions[j]}\tA\tG\n" for j in range(m))
        Path(f"{name}.bim").write_text("".join(lines))
        lines = (f"f{i // 4} s{i} 0 0 {1 + i % 2} {' '.join(cells[i])}\n" for i in range(n))
        Path(f"{name}.fam").write_text("".join(lines).replace("nan", "NA"))

    on_root(work)
    return f"{name}.bed"
