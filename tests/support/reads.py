"""Count the host's reads of array-api-strict arrays, which would each stall a real device."""

import collections

import array_api_strict


def count_reads(monkeypatch):
    counts = collections.Counter()
    array_type = type(array_api_strict.zeros(1))

    def counted(name):
        original = getattr(array_type, name)

        def read(self, *args, **options):
            counts[name] += 1
            return original(self, *args, **options)

        return read

    for name in ["__bool__", "__float__", "__int__", "__index__", "__dlpack__"]:
        monkeypatch.setattr(array_type, name, counted(name))
    return counts
