from huggingface_hub import create_repo, upload_folder

from hf_longconv import cli
from support.processes import run_python
from support.scripts import refusal

USER = """
import sys, torch
from kernels import get_kernel

repo, is_installed = sys.argv[1], sys.argv[2] == "True"
if is_installed:
    import flashbutterfly
else:
    sys.modules["flashbutterfly"] = sys.modules["hf_longconv"] = None
fetched = get_kernel(repo, revision="main", trust_remote_code=True)
assert "snapshots" in fetched.__file__ and fetched.backend_status()["cpu"] is None
u, k = torch.randn(2, 3, 200), torch.randn(3, 200, requires_grad=True)
expected = torch.conv1d(u.double(), k.double().flip(1)[:, None], padding=199, groups=3)[..., :200]
(gradient,) = torch.autograd.grad(expected.sum(), k)
for module in [fetched, flashbutterfly] if is_installed else [fetched]:
    y = module.long_conv(u, k, backend="cpu")
    assert torch.allclose(y, expected.float(), atol=1e-3)
    assert torch.allclose(torch.autograd.grad(y.sum(), k)[0], gradient, atol=1e-3)
    compiled = torch.compile(lambda u: module.long_conv(u, k), backend="aot_eager", fullgraph=True)
    assert torch.allclose(compiled(u), y)
print("done")
"""


def test_the_real_client_gets_the_operator_alone_and_beside_an_installed_copy(tmp_path, repo_id, capsys):
    command = ["kernel-repo", "--output_dir", str(tmp_path / "repo")]
    assert cli.main(command) == 0
    assert "Nothing was overwritten" in refusal(capsys, " ".join(command))
    create_repo(repo_id)
    upload_folder(repo_id=repo_id, folder_path=tmp_path / "repo")
    for is_installed in (False, True):
        assert "done" in run_python(USER, repo_id, str(is_installed))
