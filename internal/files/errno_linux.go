package files

import "syscall"

var (
	// Direct I/O passes on the block layer's ENODATA for a medium error and its
	// EILSEQ for a failed integrity check. File systems answer EBADMSG and
	// EUCLEAN for a bad checksum and a bad block map.
	badSectorErrors = []syscall.Errno{syscall.ENODATA, syscall.EILSEQ, syscall.EBADMSG, syscall.EUCLEAN}
	shortageErrors  []syscall.Errno
)
