def starts_plainly(response):
    return response[:1].isascii()
