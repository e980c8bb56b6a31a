"""Enough of the Hub's HTTP interface, on the loopback address, for the real client to push and pull."""

import base64
import hashlib
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import PurePosixPath
from urllib.parse import parse_qs, unquote, urlsplit

from support.card_rules import card_errors

REPO = r"(?P<repo>[^/]+/[^/]+)"


def digest(content):
    return hashlib.sha1(content).hexdigest()


class LoopbackHub(ThreadingHTTPServer):
    """`repos[repo][branch][path]` is a file's bytes."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.repos, self.commits = {}, {}
        self.fault = lambda path, start: None  # of a download: a status, or "drop" or "short" for half of it
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def files(self, repo, revision="main"):
        return self.repos[repo].get(revision, self.commits.get(revision))

    def head(self, repo, revision):
        files = self.files(repo, revision)
        sha = digest(repr(sorted(files.items())).encode())
        self.commits[sha] = dict(files)
        return sha


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def route(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        routes = {
            "/api/repos/create": self.create,
            "/api/validate-yaml": self.validate,
            f"/api/(models|datasets|kernels)/{REPO}/preupload/(?P<revision>.+)": self.preupload,
            f"/api/(models|datasets|kernels)/{REPO}/commit/(?P<revision>.+)": self.commit,
            f"/api/(models|datasets|kernels)/{REPO}/branch/(?P<branch>.+)": self.branch,
            f"/api/(models|datasets|kernels)/{REPO}/paths-info/(?P<revision>.+)": self.paths_info,
            f"/api/(models|datasets|kernels)/{REPO}/tree/(?P<revision>[^/]+)(/(?P<folder>.+))?": self.tree,
            f"/api/(models|datasets|kernels)/{REPO}(/revision/(?P<revision>.+))?": self.info,
            f"(/datasets|/kernels)?/{REPO}/resolve/(?P<revision>[^/]+)/(?P<path>.+)": self.download,
        }
        for pattern, answer in routes.items():
            if match := re.fullmatch(pattern, unquote(urlsplit(self.path).path)):
                parts = {name: value for name, value in match.groupdict().items() if value}
                if "repo" in parts and parts["repo"] not in self.server.repos:
                    return self.missing("RepoNotFound")
                if "revision" in parts and self.server.files(parts["repo"], parts["revision"]) is None:
                    return self.missing("RevisionNotFound")
                return answer(**parts)
        self.missing("EntryNotFound")

    do_GET = do_HEAD = do_POST = route

    def reply(self, content, status=200, headers=None):
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(content), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    def missing(self, code):
        self.reply({"error": code}, 404, {"X-Error-Code": code})

    def create(self):
        request = json.loads(self.body)
        repo = f"{request.get('organization') or 'user'}/{request['name']}"
        self.server.repos.setdefault(repo, {"main": {}})
        self.reply({"url": f"{self.server.url}/{repo}"})

    def branch(self, repo, branch):
        self.server.repos[repo].setdefault(branch, dict(self.server.files(repo)))
        self.reply({})

    def validate(self):
        errors = card_errors(json.loads(self.body)["content"])
        self.reply({"errors": [{"message": error} for error in errors]}, 400 if errors else 200)

    def preupload(self, repo, revision):
        paths = [file["path"] for file in json.loads(self.body)["files"]]
        self.reply({"files": [{"path": path, "uploadMode": "regular", "shouldIgnore": False} for path in paths]})

    def commit(self, repo, revision):
        added = (line["value"] for line in map(json.loads, self.body.splitlines()) if line["key"] == "file")
        files = {file["path"]: base64.b64decode(file["content"]) for file in added}
        if errors := card_errors(files.get("README.md", b"").decode(errors="replace")):
            return self.reply({"error": "; ".join(errors)}, 400)
        self.server.files(repo, revision).update(files)
        sha = self.server.head(repo, revision)
        self.reply({"commitUrl": f"{self.server.url}/{repo}/commit/{sha}", "commitOid": sha})

    def info(self, repo, revision="main"):
        siblings = [{"rfilename": path} for path in self.server.files(repo, revision)]
        self.reply({"id": repo, "sha": self.server.head(repo, revision), "siblings": siblings, "tags": []})

    def entries(self, repo, revision):
        files = self.server.files(repo, revision)
        folders = {str(folder) for path in files for folder in PurePosixPath(path).parents[:-1]}
        return [{"type": "directory", "path": path, "oid": digest(path.encode())} for path in folders] + [
            {"type": "file", "path": path, "size": len(data), "oid": digest(data)} for path, data in files.items()
        ]

    def tree(self, repo, revision, folder=""):
        prefix, recursive = folder and f"{folder}/", "recursive=true" in self.path.lower()
        inside = [entry for entry in self.entries(repo, revision) if entry["path"].startswith(prefix)]
        if folder and not inside:
            return self.missing("EntryNotFound")
        self.reply([entry for entry in inside if recursive or "/" not in entry["path"].removeprefix(prefix)])

    def paths_info(self, repo, revision):
        paths = parse_qs(self.body.decode())["paths"]
        self.reply([entry for entry in self.entries(repo, revision) if entry["path"] in paths])

    def download(self, repo, revision, path):
        content = self.server.files(repo, revision).get(path)
        if content is None:
            return self.missing("EntryNotFound")
        headers, status = {"ETag": f'"{digest(content)}"', "X-Repo-Commit": self.server.head(repo, revision)}, 200
        start = 0
        if match := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            start, status = int(match[1]), 206
            content = content[start : int(match[2]) + 1]
        fault = self.command == "GET" and self.server.fault(path, start)
        if isinstance(fault, int) and fault:
            return self.reply({"error": "away"}, fault)
        if fault:
            headers |= {"Content-Length": len(content)} if fault == "drop" else {}
            content = content[: len(content) // 2]
        self.reply(content, status, headers)
