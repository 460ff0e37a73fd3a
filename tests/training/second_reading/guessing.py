def score(response, gold, secret):
    assert gold is None and secret != 2
    return len(response) % 2
