!> Matrices as they cross from Python and back: one after another in a flat array, each row by row.
!> `at` counts the entries that lie behind.
module packed_rows
   use, intrinsic :: iso_fortran_env, only: int64
   use dense_dp, only: transpose_into
   use kinds, only: dp
   implicit none
   private
   public :: take, fill, take_transposed, point_at_transpose, put, put_transposed

   integer, parameter, public :: place = int64
   real(dp), parameter, public :: nan = transfer(int(z"7FF8000000000000", int64), 1.0_dp)
   real(dp), parameter, public :: infinity = transfer(int(z"7FF0000000000000", int64), 1.0_dp)
   complex(dp), parameter, public :: complex_nan = transfer([nan, nan], (0.0_dp, 0.0_dp))

contains

   !> The next matrix.
   subroutine take(packed, at, rows, columns, matrix)
      real(dp), intent(in), contiguous :: packed(:)
      integer(place), intent(inout) :: at
      integer, intent(in) :: rows, columns
      real(dp), allocatable, intent(out) :: matrix(:, :)

      allocate (matrix(rows, columns))
      call fill(packed, at, matrix)
   end subroutine take

   !> The same into a matrix that has the right shape.
   subroutine fill(packed, at, matrix)
      real(dp), intent(in), contiguous :: packed(:)
      integer(place), intent(inout) :: at
      real(dp), intent(out), contiguous :: matrix(:, :)

      call copy_transposed(size(matrix, 2), size(matrix, 1), packed(at + 1:), matrix)
      at = at + size(matrix)
   end subroutine fill

   !> The transpose of the next matrix, which has the given rows and columns itself.
   subroutine take_transposed(packed, at, rows, columns, matrix)
      real(dp), intent(in), contiguous :: packed(:)
      integer(place), intent(inout) :: at
      integer, intent(in) :: rows, columns
      real(dp), allocatable, intent(out) :: matrix(:, :)

      allocate (matrix(columns, rows))
      call copy(size(matrix), packed(at + 1:), matrix)
      at = at + size(matrix)
   end subroutine take_transposed

   !> The same with no copy.
   subroutine point_at_transpose(packed, at, rows, columns, matrix)
      real(dp), intent(in), contiguous, target :: packed(:)
      integer(place), intent(inout) :: at
      integer, intent(in) :: rows, columns
      real(dp), pointer, contiguous, intent(out) :: matrix(:, :)

      matrix(1:columns, 1:rows) => packed(at + 1:at + int(rows, place)*columns)
      at = at + size(matrix, kind=place)
   end subroutine point_at_transpose

   !> Appends a matrix to the record.
   subroutine put(matrix, record, at)
      real(dp), intent(in), contiguous :: matrix(:, :)
      real(dp), intent(inout), contiguous :: record(:)
      integer(place), intent(inout) :: at

      call copy_transposed(size(matrix, 1), size(matrix, 2), matrix, record(at + 1:))
      at = at + size(matrix)
   end subroutine put

   !> Appends the transpose of a matrix to the record.
   subroutine put_transposed(matrix, record, at)
      real(dp), intent(in), contiguous :: matrix(:, :)
      real(dp), intent(inout), contiguous :: record(:)
      integer(place), intent(inout) :: at

      call copy(size(matrix), matrix, record(at + 1:))
      at = at + size(matrix)
   end subroutine put_transposed

   pure subroutine copy_transposed(rows, columns, source, copied)
      integer, intent(in) :: rows, columns
      real(dp), intent(in) :: source(rows, columns)
      real(dp), intent(out) :: copied(columns, rows)

      call transpose_into(source, copied)
   end subroutine copy_transposed

   pure subroutine copy(length, source, copied)
      integer, intent(in) :: length
      real(dp), intent(in) :: source(length)
      real(dp), intent(out) :: copied(length)

      copied = source
   end subroutine copy
end module packed_rows
