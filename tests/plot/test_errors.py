import numpy as np

import quatjax as qj

from assertions import close


def test_errors_are_drawn_in_degrees():
    (line,) = qj.plot.angular_errors(np.radians([10, 1, 100, 5])).lines
    close(line.get_xydata(), [[1, 100], [5, 75], [10, 50], [100, 25]])
