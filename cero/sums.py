"""Running totals by name."""


class Sums(dict[str, float]):
    def __missing__(self, _name: str) -> float:
        return 0

    def add(self, **values: float) -> None:
        for name, value in values.items():
            self[name] += value
