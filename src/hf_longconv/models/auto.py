"""Makes the models known to Transformers' Auto classes."""

from collections.abc import Mapping
from typing import Any

import transformers
from transformers.pipelines import PIPELINE_REGISTRY

_PIPELINES = {
    "image-classification": "FaithfulImageClassificationPipeline",
    "text-generation": "ContinuingTextGenerationPipeline",
}


def register(config_class: Any, classes: Mapping[str, Any], image_processor: type | None = None) -> None:
    """`classes` holds the models that the config names."""
    transformers.AutoConfig.register(config_class.model_type, config_class)
    for auto_class, name in config_class.auto_classes.items():
        if auto_class != "AutoConfig":
            getattr(transformers, auto_class).register(config_class, classes[name])
    if image_processor is not None:
        transformers.AutoImageProcessor.register(config_class, image_processor_classes={"pil": image_processor})


def register_pipelines() -> None:
    """Registers ours by name, so that they are imported only when they are used. Another library's choice stays."""
    for name, ours in _PIPELINES.items():
        task = PIPELINE_REGISTRY.supported_tasks[name]
        if str(task["impl"]).startswith("transformers."):
            task["impl"] = f"hf_longconv.models.pipelines.{ours}"
