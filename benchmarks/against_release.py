"""This checkout against another, at fixed steps: `against_release.py PATH`, where `make env` has been run in PATH.

Each has a process of its own. They take turns, and each time is the median CPU time of a whole call of `solve`.
"""

import json
import subprocess
import sys
from pathlib import Path
from statistics import median
from time import process_time

REPEATS = 7


def works():
    import common

    import sirfem

    space, state = common.hungary()
    for width in (3, 10, 30):
        _, model = common.nonlocal_model(space, width * common.RESOLUTION)
        yield f"nonlocal SIR step, δ/h = {width}", common.stepper(model, state, "ssprk104", 1.0), 20
    model = sirfem.models.dssir(space.mesh, common.LOCAL_CONTACT, common.RECOVERY, common.DIFFUSIVITY)
    yield "dsSIR explicit step", common.stepper(model, state, "euler", 0.05), 600
    yield "dsSIR IMEX step", common.stepper(model, state, "imex-euler", 1.0), 40


def serve():
    for title, run, steps in works():
        run(1)
        for _ in range(REPEATS):
            print(json.dumps("ready"), flush=True)
            input()
            started = process_time()
            state = run(steps)
            print(json.dumps([title, (process_time() - started) / steps, state[1].sum()]), flush=True)


def turn(worker):
    worker.stdin.write("\n")
    worker.stdin.flush()
    return json.loads(worker.stdout.readline())


def compare(other):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    checkouts = (Path(__file__).parents[1], Path(other))
    workers = [subprocess.Popen([each / ".venv/bin/python", __file__], **pipes) for each in checkouts]
    print("| Work | This, ms | The other, ms | Ratio | Results differ by |\n|---|---|---|---|---|")
    rounds = []
    while all([worker.stdout.readline() for worker in workers]):  # noqa: C419 - both must be ready
        rounds.append([turn(worker) for worker in workers])
        if len(rounds) == REPEATS:
            (title, _, ours), (_, _, theirs) = rounds[0]
            own, old = (1e3 * median(each[side][1] for each in rounds) for side in (0, 1))
            print(
                f"| {title} | {own:.3g} | {old:.3g} | {own / old:.2f} | {abs(ours / theirs - 1):.0e} |",
                flush=True,
            )
            rounds = []


if __name__ == "__main__":
    compare(sys.argv[1]) if sys.argv[1:] else serve()
