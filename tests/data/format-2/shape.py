def line(x):
    return x - 0.6
