"""Run the reference cases in ../shared, two programs at a time. This also fills the cache of compiled code."""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"
SLOW_JOINT_CASES = {"legumes"}
QUICK_ANSWERS = "peaks", "sureness", "posterior"


def run(words):
    done = subprocess.run([sys.executable, *words], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    print(done.stdout, flush=True)
    return done.returncode


def main():
    if not REFERENCE.is_dir():
        print("The reference cases in ../shared are absent, and are skipped.")
        return 0
    cases, models = json.loads((REFERENCE / "joint.json").read_text()), REFERENCE / "check_models.py"
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        quick = Path(folder, "joint.json")
        quick.write_text(json.dumps([case for case in cases if case["name"] not in SLOW_JOINT_CASES]))
        jobs = [[REFERENCE / "check.py"], [models, "markov"], [models, "joint", quick], [models, "processes"]]
        jobs += ([REFERENCE / "check_answers.py", group] for group in QUICK_ANSWERS)
        return int(any(list(pool.map(run, jobs))))


if __name__ == "__main__":
    sys.exit(main())
