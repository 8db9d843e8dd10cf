"""Running the checker as a stranger would, and the differential test of proof files."""

import contextlib
import io
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import oracles

import cvxpar
from cvxpar import verify

SECONDS = 10


def lone_check(path, *options):
    """Run a copy of the checker beside the proof, with no access to any installed package."""
    copy = shutil.copy(verify.__file__, Path(path).parent / "lone_verify.py")
    command = [sys.executable, "-I", "-S", copy, str(path), *options]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)


def check(path, *options):
    """Return the checker's exit status and what it prints, in this process."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        status = verify.main([str(path), *options])
    return status, printed.getvalue()


def proved(problem, path, **options):
    """Write a proof, see that it is accepted and is the certificate's, and return both."""
    certificate = cvxpar.certify(problem, proof=path, **options)
    status, printed = check(path)
    assert status == 0, printed
    proof = json.loads(Path(path).read_text())
    claim = proof["claim"]
    assert claim["optimal"] == certificate.optimal
    for key in ("value", "lower_bound"):
        assert claim[key] is None or claim[key] == getattr(certificate, key)
    return certificate, proof


def compare_proof(case, judge_of):
    """Yield (kind, detail) for the proof of one draw, and for each fault."""
    judge = judge_of(case, oracles.ORACLES[case.task](case))
    problem, x, _ = case.problem()
    discrete = case.task == "quantize"
    result = (cvxpar.quantize if discrete else cvxpar.solve)(
        problem, case.method, time_limit=SECONDS
    )
    if x.value is None and result.status != "infeasible":
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "proof.json")
        certificate = cvxpar.certify(problem, discrete=discrete, proof=path, time_limit=SECONDS)
        run, claim = lone_check(path), json.loads(path.read_text())["claim"]
    if run.returncode:
        yield "crash", f"the checker says: {run.stdout}{run.stderr}"
    yield from (("false claim", fault) for fault in judge.refutations(certificate))
    verdict = next((key for key in ("optimal", "infeasible") if claim[key]), "a bound")
    yield (
        f"{case.task}, {result.status}: proves {verdict}{' in a radius' * bool(claim['radius'])}",
        "",
    )
    if result.status in ("optimal", "infeasible") and verdict != result.status:
        yield "unproved", f"{result!r}: {certificate.gap}"
