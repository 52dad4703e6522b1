from django.conf import settings
from django.core.cache import cache
from harness import URL, record, report, run

settings.configure(
    CACHES={"default": {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": URL}}
)


def send(batch: range) -> None:
    values = {f"{name}{n}": n for n in batch for name in ("kept", "deleted")}
    cache.set_many(values)
    assert cache.get_many([*values, "none"]) == values
    cache.delete_many([f"deleted{n}" for n in batch])
    for n in batch:
        assert cache.touch(f"kept{n}", 3600)
        record(cache.incr("count") - 1)


assert cache.add("count", 0, None)
sent = run(send)
keys = [f"{name}{n}" for n in range(sent) for name in ("kept", "deleted")]
assert cache.get_many(keys) == {f"kept{n}": n for n in range(sent)}
assert cache.clear()
assert cache.get_many(keys) == {}
report(sent)
