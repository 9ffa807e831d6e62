"""What a USB USRP needs beside UHD's library. Each check looks at files only, and opens no radio."""

import shutil
import sys
from contextlib import suppress
from pathlib import Path

B2X0_IMAGES = ("usrp_b200_fw.hex", "usrp_b200_fpga.bin", "usrp_b210_fpga.bin")
UDEV_FOLDERS = ("/etc/udev/rules.d", "/usr/local/lib/udev/rules.d", "/usr/lib/udev/rules.d", "/lib/udev/rules.d")
ETTUS_VENDOR = b'idVendor}=="2500"'


def in_conda() -> bool:
    return Path(sys.base_prefix, "conda-meta").is_dir()


def downloader() -> str | None:
    """The path of UHD's tool that fetches the images."""
    name = "uhd_images_downloader"
    return shutil.which(name, path=str(Path(sys.base_prefix, "bin"))) or shutil.which(name)


def missing_images() -> list[str]:
    import uhd

    def is_there(name: str) -> bool:
        with suppress(RuntimeError):
            return bool(uhd.find_image_path(name, ""))
        return False

    return [name for name in B2X0_IMAGES if not is_there(name)]


def images_cure() -> str:
    if in_conda():
        return "run 'uhd_images_downloader -t b2xx'"
    return f"{'' if downloader() else 'install uhd-host, then '}run 'sudo uhd_images_downloader -t b2xx'"


def udev_rule() -> Path | None:
    """The file that lets users other than root open a USB USRP on Linux."""
    for path in (path for folder in UDEV_FOLDERS for path in Path(folder).glob("*.rules")):
        with suppress(OSError):
            if ETTUS_VENDOR in path.read_bytes():
                return path
    return None


def udev_cure() -> str:
    rules = Path(sys.base_prefix, "lib/uhd/utils/uhd-usrp.rules")
    install = f"copy {rules} to {UDEV_FOLDERS[0]}" if in_conda() else "install uhd-host"
    return f"{install}, run 'sudo udevadm control --reload-rules', and plug the radio in again"


def usb_faults() -> list[str]:
    """Say what would keep a B2x0 from being found, each with its cure."""
    faults = [f"a B2x0 is not found without its images, so {images_cure()}"] if missing_images() else []
    if sys.platform == "linux" and not udev_rule():
        faults.append(f"without UHD's udev rule only root finds a USB USRP, so {udev_cure()}")
    return faults
