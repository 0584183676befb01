"""Every reason for doubt, before and after a fit. The result classes hand over their parts, and decide nothing."""
