import re
import runpy
from pathlib import Path


def test_the_demo_prints_a_falling_loss(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "demo.py"), run_name="__main__")
    losses = [float(loss) for loss in re.findall(r"loss (\S+)", capsys.readouterr().out)]
    assert len(losses) > 5
    assert losses[0] > losses[1] > losses[-1]
    assert losses[-1] < losses[0] / 20
