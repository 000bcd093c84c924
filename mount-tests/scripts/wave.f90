! Writes a travelling wave into the directory given as the argument, in each of Fortran's ways.
program wave
  implicit none
  integer, parameter :: n = 200, frames = 12
  real(8) :: field(n, n), back(n, n)
  character(len=4096) :: dir
  integer :: i, j, frame

  call get_command_argument(1, dir)
  open (10, file=trim(dir)//'/sequential.dat', form='unformatted', status='replace')
  open (11, file=trim(dir)//'/direct.dat', form='unformatted', access='direct', recl=8*n*n)
  open (12, file=trim(dir)//'/stream.dat', form='unformatted', access='stream', convert='big_endian')
  open (13, file=trim(dir)//'/table.txt')
  do frame = 1, frames
    do j = 1, n
      do i = 1, n
        field(i, j) = sin(0.05d0*i - 0.3d0*frame)*cos(0.03d0*j)
      end do
    end do
    write (10) frame, field
    write (11, rec=frames + 1 - frame) field
    write (12) real(field, 4)
    write (13, '(4E18.9)') field(:, 1:20)
    flush (10)
  end do
  backspace (10)
  read (10) frame, back
  if (any(back /= field)) error stop 'the last record differs'
  backspace (10)
  endfile (10)
end program wave
