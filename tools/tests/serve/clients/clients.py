"""pymemcache and python-memcached, which speak the text protocol."""

import sys

import memcache
from pymemcache.client.base import Client

address = sys.argv[1]
many = {f"key:{number:026}": b"%d" % number for number in range(10_000)}

client = Client(address)
client.set_many(many)
assert client.get_many(list(many)) == many
client.set("count", 1)
assert client.incr("count", 4) == 5
_, cas = client.gets("count")
assert client.cas("count", 7, cas) and not client.cas("count", 8, cas)
client.set("count", bytes(2 << 20))
assert client.get("count") is None
assert client.stats()[b"cas_badval"] == 1
print("pymemcache works")

client = memcache.Client([address])
assert client.get_multi(list(many)) == many
assert client.set("list", [1, "two"], time=60) and client.get("list") == [1, "two"]
assert not client.add("list", 1) and client.touch("list", 100) and client.delete("list")
assert client.get("list") is None
assert int(client.get_stats()[0][1]["get_hits"]) > 20_000
print("python-memcached works")
