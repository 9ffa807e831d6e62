"""Sending on a radio that has a SoapySDR module."""

import contextlib

import SoapySDR

from sparsechan.arrays import ComplexArray
from sparsechan.radio.sender import START_DELAY_S, WRITE_TIMEOUT_S, Sender
from sparsechan.radio.soapy import SoapyRadio

BREAKS = (SoapySDR.SOAPY_SDR_UNDERFLOW, SoapySDR.SOAPY_SDR_TIME_ERROR, SoapySDR.SOAPY_SDR_CORRUPTION)


class SoapySender(SoapyRadio, Sender):
    _active = False

    def close(self) -> None:
        if self._active:
            self._active = False
            with contextlib.suppress(RuntimeError):
                self._radio.deactivateStream(self._stream)
        super().close()

    def _write(self, samples: ComplexArray, last: bool) -> int:
        radio, flags, time_ns = self._radio, SoapySDR.SOAPY_SDR_END_BURST * last, 0
        if not self._active:
            self._activate()
            self._active = True
        if not self.samples and radio.hasHardwareTime():
            flags, time_ns = flags | SoapySDR.SOAPY_SDR_HAS_TIME, radio.getHardwareTime() + round(START_DELAY_S * 1e9)
        timeout_us = round(WRITE_TIMEOUT_S * 1e6)
        taken = radio.writeStream(self._stream, list(samples), samples.shape[1], flags, time_ns, timeout_us).ret
        if taken < 0 and taken not in (*BREAKS, SoapySDR.SOAPY_SDR_TIMEOUT):
            raise RuntimeError(SoapySDR.errToStr(taken))
        self.breaks += taken in BREAKS
        return max(int(taken), 0)

    def _new_breaks(self) -> int:
        # Some modules give an underflow again for as long as it lasts, so one answer must do.
        return self._active and self._radio.readStreamStatus(self._stream, timeoutUs=0).ret in BREAKS
