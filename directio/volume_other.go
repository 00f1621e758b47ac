//go:build unix && !(linux || darwin || freebsd || dragonfly || solaris || netbsd)

package directio

import "errors"

func (v *volume) measure(int) error { return errors.ErrUnsupported }
