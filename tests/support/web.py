"""Asking the live page over HTTP."""

import re
import urllib.error
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def url_of(server):
    return re.search(r"watch the fleet at (\S+)", server.wait_for("watch the fleet at").err)[1]


def fetch(url, method="GET", **headers):
    """The status, the headers and the text."""
    request = urllib.request.Request(url, headers=headers, method=method)
    try:
        with _DIRECT.open(request, timeout=30) as reply:
            return reply.status, reply.headers, reply.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.headers, error.read().decode()


def samples(text):
    """By the sample's name and its labels' values, as Prometheus's own parser reads them."""
    return {
        " ".join([sample.name, *sample.labels.values()]): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def metrics(url):
    return samples(fetch(f"{url}metrics")[2])
