"""Two of Transformers' pipelines, corrected for our models. For any other model they are unchanged."""

import os
from typing import Any

from PIL import Image
from transformers.pipelines import ImageClassificationPipeline, TextGenerationPipeline

from hf_longconv.models.image.processing import LongConvImageProcessor, as_it_looks
from hf_longconv.models.longconv.configuration import LongConvConfig


class FaithfulImageClassificationPipeline(ImageClassificationPipeline):
    """The image pipeline, which here keeps the transparency that Transformers drops before a processor sees it."""

    _load_video_processor = False  # type: ignore[assignment]  # looking for one would prompt to run remote code

    def preprocess(self, image: Any, timeout: float | None = None) -> Any:  # type: ignore[override]
        if isinstance(self.image_processor, LongConvImageProcessor):
            if isinstance(image, str) and os.path.isfile(image):  # noqa: PTH113  (`Path` raises on long base64)
                with Image.open(image) as file:
                    image = as_it_looks(file)
            elif isinstance(image, Image.Image):
                image = as_it_looks(image)
        return super().preprocess(image, timeout)


class ContinuingTextGenerationPipeline(TextGenerationPipeline):
    """The text pipeline, which here appends no end-of-text token to a prompt.

    HyenaDNA's tokenizer appends one, after which a model would start a new text.
    """

    def preprocess(self, prompt_text: Any, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        tokenizer: Any = self.tokenizer
        if isinstance(self.model.config, LongConvConfig) and tokenizer("").input_ids == [tokenizer.eos_token_id]:
            options.setdefault("add_special_tokens", not prompt_text)
        return super().preprocess(prompt_text, *args, **options)
