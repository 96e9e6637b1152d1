"""Memory is reused only once nothing can see it."""

import numpy as np

from glmkit.design.scratch import reusing_memory, scratch


def test_memory_is_reused_once_its_last_view_is_gone():
    with reusing_memory():
        view = scratch(3, 50).T[::2][1:]
        address = view.base.ctypes.data
        assert not np.shares_memory(view, scratch(3, 50))
        del view
        assert scratch(2, 50).ctypes.data == address
        assert scratch(4, 50).shape == (4, 50)
