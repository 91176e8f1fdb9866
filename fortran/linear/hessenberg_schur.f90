!> The method of Golub, Nash and Van Loan (1979), for L = I and M = I: only the smaller side goes
!> to Schur form, and the larger one stops at Hessenberg form.
module hessenberg_schur
   use dense_dp, only: multiply, times
   use kinds, only: dp
   use lapack, only: dgehrd, dormhr
   use operators, only: linear_operator
   use schur_forms, only: block_start, decompose, schur_form
   use tuning, only: workspace
   implicit none
   private

   type, public, extends(linear_operator) :: hessenberg_operator
      !> The output of dgehrd for the larger side.
      real(dp), allocatable :: h(:, :), tau(:)
      type(schur_form) :: small
   contains
      procedure :: factor, solve
   end type hessenberg_operator

contains

   !> Reduces the two sides. Not `ok` if the Schur form fails.
   subroutine factor(op, discrete, a, b, ok)
      class(hessenberg_operator), intent(out) :: op
      logical, intent(in) :: discrete
      real(dp), intent(in), contiguous :: a(:, :), b(:, :)
      logical, intent(out) :: ok
      real(dp) :: work(workspace(max(size(a, 1), size(b, 1))))
      integer :: n, info

      op%discrete = discrete
      op%rows = size(a, 1)
      op%columns = size(b, 1)
      if (op%rows >= op%columns) then
         op%h = a
         call decompose(b, vectors=.true., form=op%small, ok=ok)
      else
         op%h = b
         call decompose(a, vectors=.true., form=op%small, ok=ok)
      end if
      n = size(op%h, 1)
      allocate (op%tau(n))
      call dgehrd(n, 1, n, op%h, n, op%tau, work, size(work), info)
   end subroutine factor

   !> Solves for the columns of X from the last, with a shifted Hessenberg system for each.
   subroutine solve(op, c, symmetric)
      class(hessenberg_operator), intent(inout) :: op
      real(dp), intent(inout), contiguous :: c(:, :)
      logical, intent(in) :: symmetric
      real(dp), allocatable :: y(:, :), known(:, :)
      integer :: first, last

      ! The transposed equation has the same form with the sides exchanged.
      y = -times(merge("NN", "TN", op%rows >= op%columns .or. symmetric), c, op%small%left)
      call reflect("T")
      last = size(y, 2)
      do while (last > 0)
         first = block_start(op%small%s, last)
         known = times("NT", y(:, last + 1:), op%small%s(first:last, last + 1:))
         if (op%discrete) known = hessenberg_times(op%h, known)
         y(:, first:last) = y(:, first:last) - known
         call solve_columns(op, op%small%s(first:last, first:last), y(:, first:last))
         last = first - 1
      end do
      call reflect("N")
      if (op%rows >= op%columns) then
         call multiply("NT", y, op%small%right, c)
      else
         call multiply("NT", op%small%right, y, c)
      end if

   contains

      subroutine reflect(how)
         character(1), intent(in) :: how
         real(dp) :: work(workspace(size(y, 1)))
         integer :: n, info

         n = size(y, 1)
         call dormhr("L", how, n, size(y, 2), 1, n, op%h, n, op%tau, y, n, work, size(work), info)
      end subroutine reflect
   end subroutine solve

   !> The columns that belong to one diagonal block. LAPACK's 2x2 blocks are [a b; c a] with bc < 0,
   !> and the combination y1 + i ratio y2 of their columns obeys a single complex equation.
   subroutine solve_columns(op, diagonal, y)
      type(hessenberg_operator), intent(inout) :: op
      real(dp), intent(in) :: diagonal(:, :)
      real(dp), intent(inout) :: y(:, :)
      complex(dp) :: z(size(y, 1)), eigenvalue
      real(dp) :: ratio

      z = y(:, 1)
      eigenvalue = diagonal(1, 1)
      ratio = 1
      if (size(y, 2) == 2) then
         ratio = sqrt(abs(diagonal(1, 2)))/sqrt(abs(diagonal(2, 1)))
         z%im = ratio*y(:, 2)
         eigenvalue%im = ratio*diagonal(2, 1)
      end if
      if (.not. op%discrete) then
         call solve_shifted(op%h, eigenvalue, z, op%singular)
      else if (abs(eigenvalue) > tiny(ratio)) then
         z = z/eigenvalue
         call solve_shifted(op%h, -1/eigenvalue, z, op%singular)
      else
         z = -z
      end if
      y(:, 1) = z%re
      if (size(y, 2) == 2) y(:, 2) = z%im/ratio
   end subroutine solve_columns

   !> z = (H + shift I)^-1 z. Eliminating by columns from the right, with back substitution as
   !> each one is finished, reads H once and stores no factor (Henry, 1994).
   subroutine solve_shifted(h, shift, z, singular)
      real(dp), intent(in), contiguous :: h(:, :)
      complex(dp), intent(in) :: shift
      complex(dp), intent(inout) :: z(:)
      logical, intent(inout) :: singular
      ! Real and imaginary parts are kept apart, since those loops are faster than complex ones.
      real(dp), dimension(size(z)) :: v_re, v_im, z_re, z_im
      complex(dp) :: multipliers(size(z)), pivot, f, w, held
      logical :: exchanged(size(z))
      integer :: n, i, k

      n = size(z)
      z_re = z%re
      z_im = z%im
      v_re = h(:, n)
      v_im = 0
      call add(v_re(n), v_im(n), shift)
      do k = n, 2, -1
         pivot = cmplx(v_re(k), v_im(k), dp)
         exchanged(k) = abs(h(k, k - 1)) > abs(pivot%re) + abs(pivot%im)
         if (exchanged(k)) then
            f = pivot/h(k, k - 1)
            w = cmplx(z_re(k), z_im(k), dp)/h(k, k - 1)
            do i = 1, k - 1
               z_re(i) = z_re(i) - w%re*h(i, k - 1)
               z_im(i) = z_im(i) - w%im*h(i, k - 1)
               v_re(i) = v_re(i) - f%re*h(i, k - 1)
               v_im(i) = v_im(i) - f%im*h(i, k - 1)
            end do
            call add(z_re(k - 1), z_im(k - 1), -w*shift)
            call add(v_re(k - 1), v_im(k - 1), -f*shift)
         else
            call guard(pivot)
            f = h(k, k - 1)/pivot
            w = cmplx(z_re(k), z_im(k), dp)/pivot
            do i = 1, k - 1
               z_re(i) = z_re(i) - (w%re*v_re(i) - w%im*v_im(i))
               z_im(i) = z_im(i) - (w%re*v_im(i) + w%im*v_re(i))
               held = cmplx(v_re(i), v_im(i), dp)
               v_re(i) = h(i, k - 1) - (f%re*held%re - f%im*held%im)
               v_im(i) = -(f%re*held%im + f%im*held%re)
            end do
            call add(v_re(k - 1), v_im(k - 1), shift)
         end if
         multipliers(k) = f
         z(k) = w
      end do
      pivot = cmplx(v_re(1), v_im(1), dp)
      call guard(pivot)
      z(1) = cmplx(z_re(1), z_im(1), dp)/pivot
      do k = 2, n
         z(k) = z(k) - multipliers(k)*z(k - 1)
         if (exchanged(k)) z(k - 1:k) = z([k, k - 1])
      end do

   contains

      subroutine guard(divisor)
         complex(dp), intent(inout) :: divisor

         if (divisor /= 0) return
         singular = .true.
         divisor = epsilon(1.0_dp)
      end subroutine guard
   end subroutine solve_shifted

   pure subroutine add(re, im, term)
      real(dp), intent(inout) :: re, im
      complex(dp), intent(in) :: term

      re = re + term%re
      im = im + term%im
   end subroutine add

   !> H Y, ignoring what is stored below the subdiagonal of H.
   pure function hessenberg_times(h, y) result(hy)
      real(dp), intent(in), contiguous :: h(:, :), y(:, :)
      real(dp) :: hy(size(y, 1), size(y, 2))
      integer :: j, k, last

      hy = 0
      do k = 1, size(h, 2)
         last = min(k + 1, size(h, 1))
         do j = 1, size(y, 2)
            hy(:last, j) = hy(:last, j) + y(k, j)*h(:last, k)
         end do
      end do
   end function hessenberg_times
end module hessenberg_schur
