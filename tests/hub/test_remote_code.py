from hf_longconv import LongConvConfig, PixelSequenceImageProcessor
from support.models import tiny_config
from support.processes import run_python


def test_the_image_processor_loads_in_a_fresh_process(tmp_path):
    PixelSequenceImageProcessor(height=7).save_pretrained(tmp_path)
    script = """
        import sys
        from transformers.models.auto.image_processing_auto import AutoImageProcessor
        print(AutoImageProcessor.from_pretrained(sys.argv[1], trust_remote_code=True).height)
    """
    assert run_python(script, tmp_path).strip() == "7"


def test_a_pushed_config_brings_its_code(tmp_path, hub, repo_id):
    tiny_config().save_pretrained(str(tmp_path), push_to_hub=True, repo_id=repo_id)
    assert hub.files(repo_id).keys() == {path.name for path in tmp_path.iterdir()} > {"modeling_longconv.py"}


def test_a_users_subclass_is_not_mapped_to_our_classes(tmp_path):
    class Theirs(LongConvConfig):
        model_type = "theirs"

    Theirs().save_pretrained(tmp_path)
    assert "auto_map" not in (tmp_path / "config.json").read_text()


def test_a_users_model_class_keeps_its_place_in_the_map(tmp_path):
    tiny_config(auto_map={"AutoModel": "mine.Mine"}).save_pretrained(tmp_path)
    saved = LongConvConfig.from_pretrained(tmp_path).auto_map
    assert (saved["AutoModel"], saved["AutoConfig"]) == ("mine.Mine", "modeling_hf_longconv.LongConvConfig")
