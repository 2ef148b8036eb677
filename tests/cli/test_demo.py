import re

import matplotlib.image


def test_demo_pictures_a_reconstruction_far_better_than_fbp(run):
    outcome = run("demo")
    assert outcome.status == 0
    fbp, sr3 = map(float, re.findall(r"([\d.]+)% error", outcome.out))
    assert sr3 < fbp / 4
    height, width, _ = matplotlib.image.imread("sr3gpu-demo.png").shape
    assert width > 2.5 * height
