"""What each solver costs in work, memory and traffic. Runs choose by it, and plans forecast by it.

Work is counted in the flops of a large matrix product that would take as long. The constants are
fixed, never timed, so that the same input always takes the same path. Nothing here is collective,
but for `sampled_decay`.
"""
