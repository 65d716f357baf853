"""What real sensors do to a pair. Each module learns one effect, takes it out, and describes it.

effect.py gives their common form, gate.py the test that each must pass, and chain.py their order.
"""
