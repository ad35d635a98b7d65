def size(r):
    return abs(r)
