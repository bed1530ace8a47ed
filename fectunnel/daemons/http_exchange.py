"""One HTTP/1.1 request and its answer, for pages that can only be read. h11 does the syntax."""

import asyncio
from collections.abc import Callable, Mapping
from email.utils import formatdate
from http import HTTPMethod, HTTPStatus
from typing import NamedTuple, Self
from urllib.parse import unquote, urlsplit

import h11

from fectunnel import limits

_ALLOWED_METHODS = ("GET", "HEAD")


class Page(NamedTuple):
    body: bytes
    content_type: str = "text/plain; version=0.0.4; charset=utf-8"
    allowed: str = ""  # what a browser may load or run for it, as a content security policy
    status: HTTPStatus = HTTPStatus.OK

    @classmethod
    def of_status(cls, status: HTTPStatus) -> Self:
        return cls(f"{status.phrase}\n".encode(), status=status)


Pages = Mapping[str, Callable[[], Page]]


async def exchange(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, pages: Pages
) -> None:
    """Raises OSError if the client fails or is too slow. The caller ends the connection."""
    connection = h11.Connection(h11.SERVER, limits.MAX_METRICS_REQUEST)
    request = await _read_request(connection, reader)
    if request is None or writer.is_closing():
        return
    if isinstance(request, HTTPStatus):
        writer.write(_encode(connection, Page.of_status(request), has_body=True))
    else:
        writer.write(_encode(connection, _find(request, pages), request.method != b"HEAD"))
    async with asyncio.timeout(limits.METRICS_TIMEOUT):
        await _finish(reader, writer)


async def _read_request(
    connection: h11.Connection, reader: asyncio.StreamReader
) -> h11.Request | HTTPStatus | None:
    """Return the request's head, or why it is refused, or None if the client asked nothing."""
    room, has_begun = limits.MAX_METRICS_REQUEST, False
    try:
        async with asyncio.timeout(limits.METRICS_TIMEOUT):
            while (event := connection.next_event()) is h11.NEED_DATA:
                if not room:
                    if b"\n" in connection.trailing_data[0]:
                        return HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE
                    return HTTPStatus.REQUEST_URI_TOO_LONG
                data = await reader.read(room)
                room -= len(data)
                # RFC 9112, section 2.2, allows empty lines before a request, but h11 does not.
                if data and not has_begun and not (data := data.lstrip(b"\r\n")):
                    continue
                has_begun = True
                connection.receive_data(data)
    except h11.RemoteProtocolError as error:
        return HTTPStatus(error.error_status_hint)
    except TimeoutError:
        return HTTPStatus.REQUEST_TIMEOUT if has_begun else None
    return event if isinstance(event, h11.Request) else None


def _find(request: h11.Request, pages: Pages) -> Page:
    method, path = request.method.decode(), _path(request.target.decode())
    if not request.http_version.startswith(b"1."):
        status = HTTPStatus.HTTP_VERSION_NOT_SUPPORTED
    elif method not in HTTPMethod.__members__:
        status = HTTPStatus.NOT_IMPLEMENTED
    elif path is not None and path not in pages:
        status = HTTPStatus.NOT_FOUND
    elif method not in _ALLOWED_METHODS:
        status = HTTPStatus.METHOD_NOT_ALLOWED
    elif path is None:
        status = HTTPStatus.BAD_REQUEST
    else:
        return pages[path]()
    return Page.of_status(status)


def _path(target: str) -> str | None:
    """Return the path of a target in origin form or absolute form (RFC 9112, section 3.2)."""
    if target.startswith("/"):
        return unquote(target.partition("?")[0])
    try:
        url = urlsplit(target)
    except ValueError:
        return None
    return unquote(url.path or "/") if url.scheme in ("http", "https") and url.hostname else None


def _encode(connection: h11.Connection, page: Page, has_body: bool) -> bytes:
    headers = {
        "Date": formatdate(usegmt=True),
        "Content-Type": page.content_type,
        "Content-Security-Policy": f"default-src 'none'; {page.allowed}".strip(),
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-store",
        "Content-Length": str(len(page.body)),
        "Connection": "close",
    }
    if page.status is HTTPStatus.METHOD_NOT_ALLOWED:
        headers["Allow"] = ", ".join(_ALLOWED_METHODS)
    head = h11.Response(
        status_code=page.status, reason=page.status.phrase, headers=list(headers.items())
    )
    events = [head, h11.Data(page.body)] if has_body else [head]
    return b"".join(connection.send(event) or b"" for event in events)


async def _finish(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """Close in stages (RFC 9112, section 9.6).

    To close with input unread would reset the connection, which can destroy the answer.
    """
    writer.transport.set_write_buffer_limits(0)  # so that drain waits for the last byte
    await writer.drain()
    if not writer.is_closing():
        writer.write_eof()
    room = limits.MAX_METRICS_DISCARDED
    while room and (data := await reader.read(room)):
        room -= len(data)
