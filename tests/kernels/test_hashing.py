"""Stored digests and seeds depend on these bytes."""

import hashlib

import numpy as np

from xbred._kernels.hashing import digest, digest_as_number, file_blocks, short_digest

ABC = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"  # FIPS 180-2, B.1


def test_every_kind_of_content_is_plain_sha256(tmp_path):
    (path := tmp_path / "file").write_bytes(b"abcdef")
    strided = np.frombuffer(b"a-b-c", np.uint8)[::2]
    for content in ("abc", b"abc", ["a", b"bc"], strided, file_blocks(path, 3)):
        assert digest(content) == ABC
    assert short_digest("abc") == ABC[:16]
    assert digest_as_number("abc") == 0xEACF018FBF1678BA
    dates = np.arange(6).astype("M8[s]").reshape(2, 3).T
    assert digest(dates) == hashlib.sha256(dates.tobytes()).hexdigest()
