"""The Runge-Kutta pair of order 5(4) that every explicit solver here uses.

From Tsitouras, "Runge-Kutta pairs of order 5(4) satisfying only the first column simplifying
assumption". The last stage is taken at the new solution, so it is the next step's first.
"""

import numpy as np

STAGES = 7
NODES = np.array([0.0, 0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0])

# fmt: off
# Row i weighs the earlier slopes for stage i; the last row gives the new solution.
WEIGHTS = np.array([
    [0, 0, 0, 0, 0, 0],
    [0.161, 0, 0, 0, 0, 0],
    [-0.008480655492356989, 0.335480655492357, 0, 0, 0, 0],
    [2.8971530571054935, -6.359448489975075, 4.3622954328695815, 0, 0, 0],
    [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525, 0, 0],
    [5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383, 0],
    [0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774],
])
ERROR_WEIGHTS = np.array([
    -0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995, -0.1447110071732629,
    0.5823571654525552, -0.45808210592918697, 0.015151515151515152,
])
# Row k weighs the slopes for the coefficient of θ^(k + 2) in the dense output; that of θ is the first slope.
DENSE_WEIGHTS = np.array([
    [-2.763706197274826, 0.1317, 3.9302962368947516, -12.411077166933676,
     37.50931341651104, -27.896526289197286, 1.5],
    [2.9132554618219126, -0.2234, -5.941033872131505, 30.33818863028232,
     -88.1789048947664, 65.09189467479366, -4.0],
    [-1.0530884977290216, 0.1017, 2.490627285651253, -16.548102889244902,
     47.37952196281928, -34.87065786149661, 2.5],
])
# fmt: on
TERMS = 5  # coefficients of the dense output
