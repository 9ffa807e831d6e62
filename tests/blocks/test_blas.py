import threading

from threadpoolctl import threadpool_info, threadpool_limits

import sparsechan
from gnuradio import blocks, gr
from sparsechan.blocks.receiver import receiver


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def running_flowgraph():
    graph, source = gr.top_block(), blocks.null_source(gr.sizeof_gr_complex)
    waveform = sparsechan.load_waveform("mimo-comb")
    graph.connect(source, blocks.throttle(gr.sizeof_gr_complex, 1e5), receiver(waveform, 1))
    graph.start()  # This returns once every block has started.
    return graph


def stop(graph):
    graph.stop()
    graph.wait()


def test_blas_has_one_thread_until_the_last_flowgraph_stops_and_then_obeys_its_user_again():
    (before,) = blas_threads()
    set_from_a_passing_thread(3)
    try:
        for _ in range(2):
            first, second = running_flowgraph(), running_flowgraph()
            stop(first)
            while_one_runs = blas_threads()
            stop(second)
            assert (while_one_runs, blas_threads()) == ({1}, {3})
        with threadpool_limits(2):
            assert blas_threads() == {2}
    finally:
        set_from_a_passing_thread(before)


def set_from_a_passing_thread(count):
    thread = threading.Thread(target=threadpool_limits, args=(count,))
    thread.start()
    thread.join()
