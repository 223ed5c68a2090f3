"""One bounded GET, for servers that state no size and serve no ranges, as APIs do."""

from typing import Any

from sarforge.storage.failures import answer_behind


def start_of(filesystem: Any, url: str, count: int, is_ranged: bool) -> bytes:
    """The first `count` bytes. With `is_ranged`, a server that can is asked to send no more."""
    from fsspec.asyn import sync

    async def get() -> bytes:
        options, content = dict(filesystem.kwargs), bytearray()
        if is_ranged:
            asked = {"Range": f"bytes=0-{count - 1}", "Accept-Encoding": "identity"}
            options["headers"] = options.get("headers", {}) | asked
        session = await filesystem.set_session()
        async with session.get(filesystem.encode_url(url), **options) as response:
            if response.status == 404:
                raise FileNotFoundError(url)
            response.raise_for_status()
            while part := await response.content.read(count - len(content)):
                content += part
        return bytes(content)

    try:
        return bytes(sync(filesystem.loop, get))
    except Exception as error:
        if answer_behind(error)[0] == 416:  # an empty file has no first byte
            return b""
        raise
