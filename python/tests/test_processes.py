"""Threads, signals and child processes. Each test has an interpreter of its own."""

import textwrap

import pytest
from support import RECOMMENDER, script

START = f"""
    MODEL = {str(RECOMMENDER)!r}
    import multiprocessing, os, signal, sys, threading
    import numpy as np
    from burn_static import ForkError, Index, Retriever, Rules, search

    QUERIES = [dict(history=[name]) for name in Index.open(MODEL + "/index.bsi")]

    def stuck_build():
        '''A build, and a function that lets it go on once it is reading its file.'''
        path = "pipe.csv"
        os.mkfifo(path)
        return lambda: Index.build(path), lambda: open(path, "w")
"""


def run(code, folder):
    return script(textwrap.dedent(START) + textwrap.dedent(code), folder).split()


def test_only_numpy_is_imported(tmp_path):
    code = """
        search(lambda tokens, parents: np.zeros((1, 3)), Index.build([[2]]))
        print(*{"numpy", "torch", "pyarrow", "pandas", "transformers"} & sys.modules.keys())
    """
    assert run(code, tmp_path) == ["numpy"]


def test_python_runs_while_a_build_works(tmp_path):
    code = """
        build, open_pipe = stuck_build()

        def write():
            with open_pipe() as pipe:
                pipe.write("item_id,sid\\nmug,1 2\\n")

        threading.Thread(target=write).start()
        print(*build())
    """
    assert run(code, tmp_path) == ["mug"]


def test_python_runs_between_the_steps_of_a_search(tmp_path):
    code = """
        index, logits, turns = Index.build([[1] * 300]), np.zeros((64, 1 << 14), np.float32), []
        # No thread is made to hand over the GIL.
        sys.setswitchinterval(1000)
        may_run = threading.Lock()
        may_run.acquire()
        threading.Thread(target=lambda: may_run.acquire() and turns.append("other")).start()

        def model(tokens, parents):
            turns.append("model")
            if tokens.shape[1] == 0:
                may_run.release()
            return logits

        search(model, index, batch=64)
        print(*turns)
    """
    assert "other" in run(code, tmp_path)[1:-1]


@pytest.mark.parametrize(
    "endless",
    [
        "stuck_build()[0]()",
        "retriever.retrieve([QUERIES[0] | {'widths': [n % 999 + 1]} for n in range(99_999)])",
        "search(lambda tokens, parents: logits, Index.build([[2] * 999]), batch=999)",
    ],
    ids=["build", "retrieve", "search"],
)
def test_ctrl_c_stops_a_call_and_the_next_one_works(endless, tmp_path):
    code = f"""
        signal.signal(signal.SIGINT, signal.default_int_handler)
        retriever = Retriever(MODEL)
        logits = np.broadcast_to(np.zeros(1 << 17, np.float32), (999, 1 << 17))
        threading.Timer(1.5, os.kill, [os.getpid(), signal.SIGINT]).start()
        try:
            {endless}
        except KeyboardInterrupt:
            print(len(retriever.retrieve(QUERIES[0] | {{"top_k": 2}})["hits"]))
    """
    assert run(code, tmp_path) == ["2"]


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_child_process_gets_the_parents_results(method, tmp_path):
    code = f"""
        def work(retriever, index):
            '''Each part is large enough to want other threads.'''
            logits = np.random.default_rng(0).normal(size=(200, 9000)).astype(np.float16)
            boosts = index.boosts(np.arange(len(index)) % 3)
            rules = Rules(where=index.filter(range(900)), allow=range(999), boost_by=boosts)
            options = dict(batch=4, rules=rules, beam=50)
            model = lambda tokens, parents: logits[: len(tokens)]
            rankings = search(model, index, **options)
            rankings += search(model, index, exact=True, max_rows=9, budget=40, **options)
            hits = [[hit.item for hit in ranking] for ranking in rankings]
            return hits, index.update(remove=[0]).inspect(), retriever.retrieve(QUERIES)

        if __name__ == "__main__":
            index = Index.build(np.random.default_rng(0).integers(0, 99, (40_000, 3)))
            arguments = Retriever(MODEL), index
            expected = work(*arguments)
            with multiprocessing.get_context("{method}").Pool(2) as pool:
                print(pool.starmap(work, [arguments] * 3) == [expected] * 3)
    """
    assert run(code, tmp_path) == ["True"]


def test_a_fork_in_the_middle_of_other_work_says_so(tmp_path):
    code = """
        build, open_pipe = stuck_build()
        threading.Thread(target=build, daemon=True).start()
        pipe = open_pipe()
        if os.fork() == 0:
            try:
                Index.build([[1]])
            except ForkError as error:
                print("spawn" in str(error), flush=True)
            os._exit(0)
        os.wait()
        os._exit(0)
    """
    assert run(code, tmp_path) == ["True"]
