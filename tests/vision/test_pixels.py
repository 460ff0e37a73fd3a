import base64
import io

import numpy as np
import pytest
from PIL import Image

from cero.envs.observations import with_images
from cero.errors import TrainingError
from cero.images.decoding import MOST_BYTES, ImageError
from cero.images.forms import as_parts, stored, with_paths
from cero.images.names import ImageName, images_among
from cero.images.store import ImageStore
from cero.learner.packing import pack
from cero.records import Rollout, Sample
from tests.vision.seers import data_url, encoded, picture

pytestmark = pytest.mark.usefixtures("store")


def test_every_form_of_one_picture_has_one_name_and_one_file(store, tmp_path):
    (tmp_path / "a b.png").write_bytes(content := encoded(picture(0)))
    text = base64.b64encode(content).decode()
    forms = [
        *(picture(0), content, encoded(picture(0), "BMP"), "a b.png", tmp_path / "a b.png", text),
        *((tmp_path / "a b.png").as_uri(), f"data:image/png;base64,{text}"),
        *({"bytes": content, "path": "gone.png"}, {"bytes": None, "path": "a b.png"}),
        {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{text}"}},
        {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": text}},
    ]
    [name] = {stored(form, [tmp_path]) for form in forms}
    assert [path for path in (tmp_path / "store").rglob("*") if path.is_file()] == [store.path(name)]
    assert name != stored(picture(1)) and store.pixels(name).tobytes() == picture(0).tobytes()


def test_a_photo_is_turned_upright(store):
    exif = Image.Exif()
    exif[0x0112] = 6  # the camera was held on its side
    name = stored(encoded(picture(0).rotate(90, expand=True), exif=exif))
    assert store.pixels(name).tobytes() == Image.open(with_paths(name.mark)).tobytes() == picture(0).tobytes()


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
def test_a_black_drawing_on_nothing_is_not_all_black(store, mode):
    drawing = Image.new("RGBA", (8, 8), (0, 0, 0, 0))
    drawing.putpixel((0, 0), (0, 0, 0, 255))
    pixels = store.pixels(stored(encoded(drawing.convert(mode))))
    assert (pixels.getpixel((0, 0)), pixels.getpixel((1, 1))) == ((0, 0, 0), (255, 255, 255))


def test_sixteen_bits_keep_their_shades(store):
    shades = Image.fromarray(np.array([[0, 0x4000], [0x8000, 0xFFFF]], np.uint16))
    assert np.asarray(store.pixels(stored(encoded(shades))))[..., 0].tolist() == [[0, 64], [128, 255]]


def test_a_large_image_is_reduced_and_comes_back_from_an_agent_as_the_same(store):
    name = stored(encoded(picture(0, 2000, 1000), "JPEG"))
    assert name[:2] == store.pixels(name).size == (1086, 543)
    assert stored(as_parts(name.mark)[0]) == name


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        (encoded(picture(0, 200, 200))[:-200], "damaged"),
        (b"%!PS-Adobe-3.0 EPSF-3.0", "none of PNG"),
        (bytes(MOST_BYTES + 1), "limit of 16 MiB"),
        (encoded(Image.new("1", (8100, 8000))), "limit of 64,000,000 pixels"),
        (encoded(picture(0, 1, 300)), "200 times as long"),
        (encoded(picture(0), "GIF", save_all=True, append_images=[picture(1)]), "several frames"),
        ("http://127.0.0.1:9/a.png", "none is ever fetched"),
        ({"image_url": {"url": "s3://bucket/a.png"}}, "none is ever fetched"),
        ("a.png", "not read from here"),
        ("data:image/png;base64,A", "base64 is damaged"),
        (ImageName(4, 4, "0" * 21).mark, "another run"),
        (7, "is no image"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused(given, complaint):
    with pytest.raises(ImageError, match=complaint):
        stored(given)


def test_a_file_that_has_changed_in_the_store_stops_the_run(store):
    name = stored(picture(0))
    store.path(name).write_bytes(b"")
    with pytest.raises(TrainingError, match="has changed"):
        store.pixels(name)


def test_text_that_only_looks_like_a_mark_stays_text(store):
    known, forged = stored(picture(0)), ImageName(4, 4, "0" * 21)
    assert store.split(f"a{forged.mark}{known.mark}b") == [f"a{forged.mark}", known, "b"]


def test_a_blank_store_gives_the_same_names_in_little_room(tmp_path):
    noise = Image.fromarray(np.random.default_rng(0).integers(0, 256, (300, 300, 3), np.uint8))
    blank = ImageStore(tmp_path / "blank", 768 * 768, blank=True)
    assert blank.add(noise) == stored(noise)
    assert Image.open(io.BytesIO(blank.read(stored(noise)))).size == noise.size
    assert len(blank.read(stored(noise))) < 1000


def test_names_come_back_from_tokens():
    one, other = ImageName(16383, 1, "f" * 21), ImageName(1, 16383, "0" * 21)
    ids = np.array([5, *one.ids(6)[:5], 7, -1, *other.ids(4), 9], np.int32)
    assert [(name, at.tolist()) for name, at in images_among(ids)] == [
        (one, [1, 2, 3, 4, 5, 7]),
        (other, [8, 9, 10, 11]),
    ]


def test_the_prefix_tree_shares_a_whole_image_or_none_of_it():
    one, other = ImageName(8, 8, "a" * 21), ImageName(8, 8, "a" * 20 + "b")
    reply = Rollout(np.array([3], np.int32), np.zeros(1, np.float32))
    samples = [Sample([1, *name.ids(5), 2], reply, 1.0, 1.0) for name in (one, other, one)]
    first, second, third = pack(samples, "cpu", varlen=False).paths
    assert first.tolist() == third.tolist() and set(first) & set(second) == {0}


def test_an_image_is_found_wherever_a_tool_puts_it_and_a_record_of_one_stays_text():
    mark = stored(picture(0)).mark
    forms = [encoded(picture(0)), np.asarray(picture(0)), {"type": "image", "url": data_url(picture(0))}]
    assert [with_images(["See", form]) for form in forms] == [f"See{mark}"] * 3
    assert with_images({"caption": "x", "shots": [picture(0)]}) == str({"caption": "x", "shots": [mark]})
    assert (
        with_images([{"type": "image", "source": "wikipedia", "image_url": "https://127.0.0.1:9/a.png"}])
        is None
    )
