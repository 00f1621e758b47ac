//go:build unix && !(linux || darwin || freebsd || dragonfly || solaris || netbsd)

package directio

import "errors"

func (v *volumeStats) measure(int) error { return errors.ErrUnsupported }
