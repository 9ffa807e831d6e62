import os
import subprocess
import sys

STOCK_FFT = "from gnuradio import fft; fft.fft_vcc(64, True, [])"
OUR_FFT = "import sparsechan as s; w = s.load_waveform('mimo-comb'); s.estimate_grid(w.pilots, w)"


def test_gnu_radio_can_still_read_its_fftw_wisdom_after_the_kernel_has_planned(tmp_path):
    environment = {**os.environ, "HOME": str(tmp_path)}
    for program in (STOCK_FFT, f"{OUR_FFT}; {STOCK_FFT}"):
        run = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
        assert run.returncode == 0, run.stderr
        assert "wisdom" not in run.stdout + run.stderr
