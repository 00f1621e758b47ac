//go:build unix && !linux && !darwin

package directio

import "errors"

const syncedOpenFlag = 0

func (f *osFile) dropCache()                                   {}
func (f *osFile) fallBackToBuffered(error, []byte, int64) bool { return false }
func (f *osFile) configureCaching(Flag)                        {}
func (f *osFile) Sync(bool) error                              { return wrapNoSpace(f.f.Sync()) }
func (f *osFile) Allocate(_, _ int64) error                    { return errors.ErrUnsupported }
