"""Three of Transformers' pipelines, corrected for our models.

Each fault lies in the pipeline's own `preprocess`, before any tokenizer or processor of ours is asked. A config's
`custom_pipelines` would need `trust_remote_code`, and is not in the configs that users have saved. So we must register
subclasses. That happens only once one of our configs is made, and any other model still gets Transformers' own class.
"""

import io
import os
from typing import Any

import numpy
from PIL import Image
from transformers.pipelines import AudioClassificationPipeline, ImageClassificationPipeline, TextGenerationPipeline

from hf_longconv.models.configuration_longconv import LongConvConfig
from hf_longconv.models.feature_extraction_longconv import LongConvFeatureExtractor
from hf_longconv.models.image_processing_longconv import LongConvImageProcessor, as_it_looks


class _OnlyForOurModels:
    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        model = args[0] if args else kwargs.get("model")
        if model is None or isinstance(model.config, LongConvConfig):  # a copy is made with no arguments
            return super().__new__(cls)
        _, stock_class = cls.__bases__
        return stock_class(*args, **kwargs)


class SignalClassificationPipeline(_OnlyForOurModels, AudioClassificationPipeline):
    """The audio pipeline, which here takes several channels, and needs no ffmpeg or torchaudio for files and rates."""

    def preprocess(self, inputs: Any) -> Any:  # type: ignore[override]
        extractor = self.feature_extractor
        if not isinstance(extractor, LongConvFeatureExtractor):
            return super().preprocess(inputs)
        if isinstance(inputs, bytes) or (isinstance(inputs, str) and os.path.isfile(inputs)):  # noqa: PTH113
            import soundfile

            try:
                samples, rate = soundfile.read(io.BytesIO(inputs) if isinstance(inputs, bytes) else inputs)
            except soundfile.LibsndfileError:  # ffmpeg knows more formats
                return super().preprocess(inputs)
            is_mixed_down = samples.ndim == 2 and extractor.num_channels == 1
            inputs = {"raw": samples.mean(1) if is_mixed_down else samples, "sampling_rate": rate}
        if isinstance(inputs, dict) and "sampling_rate" in inputs and inputs.keys() & {"raw", "array"}:
            rate = inputs["sampling_rate"]
            inputs = numpy.asarray(inputs["raw" if "raw" in inputs else "array"], numpy.float64)
            if extractor.sampling_rate not in (None, rate):
                import soxr

                inputs = soxr.resample(inputs, rate, extractor.sampling_rate)
        if not hasattr(inputs, "ndim"):  # such as a URL
            return super().preprocess(inputs)
        return extractor(inputs, return_tensors="pt")


class FaithfulImageClassificationPipeline(_OnlyForOurModels, ImageClassificationPipeline):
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


class ContinuingTextGenerationPipeline(_OnlyForOurModels, TextGenerationPipeline):
    """The text pipeline, which here appends no end-of-text token to a prompt.

    HyenaDNA's tokenizer appends one, after which a model would start a new text.
    """

    def preprocess(self, prompt_text: Any, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        tokenizer: Any = self.tokenizer
        if tokenizer("").input_ids == [tokenizer.eos_token_id]:
            options.setdefault("add_special_tokens", not prompt_text)
        return super().preprocess(prompt_text, *args, **options)
