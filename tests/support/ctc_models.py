"""Scores that say a given run of tokens, and tiny CTC models of transformers with random weights."""

import json

import torch

LETTERS = ["<pad>", "<unk>", "|", *"ABCDEHLOT'"]


def saying(tokens, said, sureness=12.0):
    """(1, T, P) for tokens parted by spaces. "_" is column 0."""
    columns = torch.tensor([0 if token == "_" else tokens.index(token) for token in said.split()])
    return (sureness * torch.nn.functional.one_hot(columns, len(tokens)).float()).log_softmax(1)[None]


def tiny_ctc_model(folder, layer_norm=False, lower_case=False, blank_last=False, tokens=LETTERS):
    """Returns the model and its processor, which are also saved in `folder`."""
    import transformers

    tokens = [*tokens[1:], tokens[0]] if blank_last else tokens
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "vocab.json").write_text(json.dumps({token: column for column, token in enumerate(tokens)}))
    tokenizer = transformers.Wav2Vec2CTCTokenizer(
        str(folder / "vocab.json"), bos_token=None, eos_token=None, do_lower_case=lower_case
    )
    extractor = transformers.Wav2Vec2FeatureExtractor(return_attention_mask=layer_norm, do_normalize=not lower_case)
    config = transformers.Wav2Vec2Config(
        vocab_size=len(tokens),
        pad_token_id=tokenizer.pad_token_id,
        conv_dim=[8] * 7,
        conv_stride=[5, 2, 2, 2, 2, 2, 4 if blank_last else 2],
        hidden_size=16,
        num_hidden_layers=2,
        num_attention_heads=2,
        intermediate_size=16,
        feat_extract_norm="layer" if layer_norm else "group",
        do_stable_layer_norm=layer_norm,
        initializer_range=0.5,
        ctc_loss_reduction="sum",
    )
    torch.manual_seed(0)
    model, processor = transformers.Wav2Vec2ForCTC(config).eval(), transformers.Wav2Vec2Processor(extractor, tokenizer)
    model.save_pretrained(folder)
    processor.save_pretrained(folder)
    return model, processor
