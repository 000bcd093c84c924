"""Prints 6 MB of doubles that compress as a simulation's output does."""

import array
import math
import random
import sys

noise = random.Random(1)
values = (
    math.sin(at / 300) * math.cos(at / 70_001) + noise.gauss(0, 1e-3) for at in range(750_000)
)
sys.stdout.buffer.write(array.array("d", array.array("f", values)))
